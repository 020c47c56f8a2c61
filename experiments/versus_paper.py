"""Sweeps with θ and Ω₃ tuned from θ = 1 and Ω₃ = 0, against the paper's parameters."""

from typing import Any

import jaxlcp

from . import paper
from ._report import Report, Row, parser, progress


def compare(name: str, A: Any, q: Any, theirs: jaxlcp.RATMMS) -> Row:
    tuned = jaxlcp.tune(A, q, jaxlcp.RATMMS(omega1=theirs.omega1), atol=paper.ATOL)
    published = jaxlcp.solve(A, q, theirs, atol=paper.ATOL)
    runs = {"start": tuned.before, "paper": published, "tuned": tuned.after}
    sweeps = {k: int(run.iterations) if run.converged else None for k, run in runs.items()}
    return {"problem": name, **sweeps, "tuning s": tuned.seconds}


def main() -> None:
    args = parser(__doc__, "versus_paper").parse_args()
    settings = [(k, 60, mu) for k in (1, 2) for mu in (1.5, 2, 4)] + [(1, 200, 2), (2, 200, 2)]
    settings, side = ([(1, 10, 2)], 10) if args.quick else (settings, 30)
    cases = [
        (f"example {k}, m = {m}, μ = {mu}", *paper.EXAMPLES[k](m, mu), paper.CHOSEN[k])
        for k, m, mu in settings
    ]
    cases.append((f"obstacle, m = {side}", *jaxlcp.gallery.obstacle(side), jaxlcp.RATMMS(1.7, 0.5)))
    Report(args).add("Sweeps", [compare(*case) for case in progress(cases, "problems")])


if __name__ == "__main__":
    main()
