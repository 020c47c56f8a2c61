"""Tune the paper's first example from θ = 1 and Ω₃ = 0, and compare with the paper's parameters."""

import numpy as np

import jaxlcp

from . import paper
from ._report import Report, parser


def main() -> None:
    args = parser(__doc__, "demo").parse_args()
    A, q = jaxlcp.gallery.example1(10 if args.quick else 60)
    start = jaxlcp.RATMMS(omega1=paper.OMEGA1[1])
    print(f"Tuning RATMMS on the paper's example 1, with n = {len(q)}", flush=True)
    tuned = jaxlcp.tune(A, q, start, atol=paper.ATOL)
    print(tuned)

    rows = []
    for name, method in {"start": start, "paper": paper.CHOSEN[1], "tuned": tuned.method}.items():
        solution = jaxlcp.solve(A, q, method, atol=paper.ATOL)
        low, high = np.min(vars(method)["omega3"]), np.max(vars(method)["omega3"])
        rows.append(
            {
                "parameters": name,
                "theta": vars(method)["theta"],
                "omega3": f"{low:.2f}" if low == high else f"{low:.2f} to {high:.2f}, by row",
                "sweeps": int(solution.iterations),
                "residual": float(solution.residual),
                "status": str(solution.status),
            }
        )
    Report(args).add("Verified by ordinary convergent runs", rows)


if __name__ == "__main__":
    main()
