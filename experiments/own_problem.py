"""Compare the default solve, the named methods and tuning on a problem from your own files."""

import warnings
from typing import Any

import jaxlcp

from ._measure import once, race
from ._report import Report, Row, parser, progress


def trial(name: str, op: jaxlcp.Operator, q: Any, method: Any, options: Row, rounds: int) -> Row:
    """A method of "tune" is tuned first. One that cannot take the problem gives its reason."""
    row: Row = {"method": name}
    try:
        if isinstance(method, str):
            tuned = jaxlcp.tune(op, q, **options, rounds=rounds)
            method = tuned.method
            row["tuning s"] = tuned.seconds
        solution, first = once(lambda: jaxlcp.solve(op, q, method, **options))
    except ValueError as error:
        print(f"Skipping {name}: {error}")
        return row | {"status": "not applicable"}
    (warm,) = race(lambda: jaxlcp.solve(op, q, method, **options), rounds=3)
    return row | {
        "status": str(solution.status),
        "iterations": int(solution.iterations),
        "residual": float(solution.residual),
        "warm ms": warm,
        "first call s": first,
    }


def main() -> None:
    arguments = parser(__doc__, "own_problem")
    arguments.add_argument("problem", help="the matrix, or a .mat or .npz file with A and q")
    arguments.add_argument("q", nargs="?", help="the vector q")
    arguments.add_argument("--atol", type=float, help="default: a relative tolerance of 1e-8")
    args = arguments.parse_args()
    try:
        A, q = jaxlcp.io.read_problem(args.problem, args.q)
        op = jaxlcp.prepare(A)
    except (ValueError, OSError) as error:
        arguments.error(str(error))
    methods: Row = {"default": None, "tuned": "tune"}
    if not args.quick:
        kinds = jaxlcp.PSOR, jaxlcp.RATMMS, jaxlcp.Lemke, jaxlcp.InteriorPoint
        methods |= {kind.__name__: kind() for kind in kinds}
    with warnings.catch_warnings(action="ignore", category=jaxlcp.ConvergenceWarning):
        rows = [
            trial(name, op, q, method, {"atol": args.atol}, 1 if args.quick else 12)
            for name, method in progress(methods.items(), "methods")
        ]
    Report(args).add(f"{args.problem}, n = {len(q)}", rows)


if __name__ == "__main__":
    main()
