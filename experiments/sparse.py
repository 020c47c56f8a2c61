"""First calls on sparse problems, beside a SciPy interior-point method, PIQP and Clarabel."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import jaxlcp
from jaxlcp import gallery

from . import _yardstick
from ._measure import first_calls
from ._programs import by_clarabel, by_piqp
from ._report import Report, Row, parser, progress

SIZES = [
    *[("stopping", 1000), ("stopping", 100_000), ("stopping_2d", 200), ("beam", 1000)],
    *[("plate", 100), ("composite", 200), ("heston", 100), ("cantilever", 40), ("pile", 60)],
    *[("linear_program", 2000), ("quadratic_program", 2000)],
]


def by_jaxlcp(A: Any, q: Any, lower: Any, upper: Any, k: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=jaxlcp.ConvergenceWarning):
        solution = jaxlcp.solve(A, q, lower=lower, upper=upper, progress=False)
    return np.asarray(solution.z)[:k] * (1 if solution.converged else np.nan)


def by_yardstick(A: Any, q: Any, lower: Any, upper: Any, k: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _yardstick.solve(A, q, lower, upper)[:k]


SOLVERS = {"jaxlcp": by_jaxlcp, "yardstick": by_yardstick, "PIQP": by_piqp, "Clarabel": by_clarabel}


def objective(A: Any, q: np.ndarray, x: np.ndarray) -> float:
    return float(x @ (A[: len(x), : len(x)] @ x) / 2 + q[: len(x)] @ x)


def field(name: str, size: int) -> Row:
    """A peer's distance is from jaxlcp's z; where z is not unique, from its w or its objective."""
    A, q, lower = getattr(gallery, name)(size)
    k = size if "program" in name else len(q)
    symmetric = "program" in name or abs(A - A.T).max() <= 1e-12 * abs(A).max()
    solvers = dict(list(SOLVERS.items())[: 4 if symmetric else 2])
    runs = first_calls(solvers, A, q, lower, np.full(len(q), np.inf), k)

    def figure(z: np.ndarray) -> np.ndarray:
        return np.array(objective(A, q, z)) if k < len(q) else A @ z if name == "pile" else z

    ours = figure(runs["jaxlcp"][0])
    assert np.all(np.isfinite(ours)), name
    row = {"problem": name, "n": len(q)} | {f"{s} s": seconds for s, (_, seconds) in runs.items()}
    distances = {
        s: np.abs(figure(z) - ours).max() / np.abs(ours).max() for s, (z, _) in runs.items()
    }
    return row | {f"{s} off by": x for s, x in distances.items() if s != "jaxlcp"}


def program(path: Path) -> Row:
    file = np.load(path)
    q = file["q"]
    best = float(file["objective"])
    A = scipy.sparse.csr_array((file["data"], file["indices"], file["indptr"]), (len(q),) * 2)
    problem = A, q, file["lower"], file["upper"], int(file["variables"])
    row: Row = {"problem": path.stem}
    for name, (x, seconds) in first_calls(SOLVERS, *problem, rounds=1).items():
        row[f"{name} solved"] = abs(objective(A, q, x) - best) <= 1e-6 * (1 + abs(best))
        row[f"{name} s"] = seconds
    return row


def main() -> None:
    options = parser(__doc__, "sparse")
    options.add_argument("--programs", type=Path, help="a folder of quadratic programs as .npz")
    args = options.parse_args()
    report = Report(args)
    sizes = [(name, 12) for name, _ in SIZES[1:]] if args.quick else SIZES
    rows = [field(*case) for case in progress(sizes, "problems")]
    report.add("First calls", rows)
    ratios = [row["yardstick s"] / row["jaxlcp s"] for row in rows]
    report.add("Over the yardstick", [{"geometric mean": np.exp(np.mean(np.log(ratios)))}])

    if args.programs is None:
        print("Skipping the published programs: --programs names no folder.")
    else:
        paths = sorted(args.programs.glob("*.npz"))[: 2 if args.quick else None]
        report.add(
            "Programs", rows := [program(p) for p in progress(paths, "programs")], show=False
        )
        totals = [
            {"solver": name, "solved": sum(row[f"{name} solved"] for row in rows)}
            | {k: f(row[f"{name} s"] for row in rows) for k, f in (("s", sum), ("longest s", max))}
            for name in SOLVERS
        ]
        report.add(f"{len(rows)} published programs", totals)


if __name__ == "__main__":
    main()
