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


def carried(example: int, sides: tuple[int, ...]) -> Row:
    """θ and Ω₃ for each sweep, tuned on the first size and run on all: the paper's count / ours."""
    build = paper.EXAMPLES[example]
    theirs = paper.CHOSEN[example]
    fields: Any = {"theta": "sweep", "omega3": "sweep"}
    start = jaxlcp.RATMMS(omega1=theirs.omega1)
    tuned = jaxlcp.tune(*build(sides[0]), start, fields=fields, atol=paper.ATOL / 10)
    row: Row = {"example": example, "tuning s": tuned.seconds}
    for m in sides:
        runs = [jaxlcp.solve(*build(m), each, atol=paper.ATOL) for each in (theirs, tuned.method)]
        assert all(run.converged for run in runs)
        row[f"m = {m}"] = " / ".join(str(run.iterations) for run in runs)
    return row


def main() -> None:
    args = parser(__doc__, "versus_paper").parse_args()
    settings = [(k, 60, mu) for k in (1, 2) for mu in (1.5, 2, 4)]
    settings, sides = ([(1, 10, 2)], (8, 12)) if args.quick else (settings, (40, 200, 500))
    cases = [
        (f"example {k}, m = {m}, μ = {mu}", *paper.EXAMPLES[k](m, mu), paper.CHOSEN[k])
        for k, m, mu in settings
    ]
    report = Report(args)
    report.add("Sweeps", [compare(*case) for case in progress(cases, "problems")])
    report.add("Schedules tuned small", [carried(k, sides) for k in progress((1, 2), "schedules")])


if __name__ == "__main__":
    main()
