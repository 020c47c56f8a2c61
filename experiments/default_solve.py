"""The default solve on small dense problems: a first answer, and published sets beside peers."""

import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
from quantecon.optimize import lcp_lemke

import jaxlcp
from jaxlcp._support.stopwatch import timed

from . import _peers, _scripts, _yardstick
from ._measure import first_calls, race
from ._report import Report, Row, parser, progress

_SOLVED = 1e-6  # The largest ‖min(z, Az + q)‖/‖q‖ that counts as a solution.


def published(path: Path, python: str | None) -> Row:
    matrix, q = jaxlcp.io.read_problem(path)
    A = np.ascontiguousarray(scipy.sparse.csr_array(matrix).toarray())
    pivots = 1000 + 50 * len(q)  # QuantEcon's default would let a cycle run for minutes.
    calls = {
        "jaxlcp": lambda: jaxlcp.solve(A, q).z,
        "yardstick": lambda: _yardstick.solve(A, q),
        "QuantEcon": lambda: lcp_lemke(A, q, max_iter=pivots).z,
    }
    with warnings.catch_warnings(action="ignore"):
        solution, first = timed(lambda: jaxlcp.solve(A, q))
        times = race(*calls.values(), rounds=3)
        answers = {name: (calls[name](), ms) for name, ms in zip(calls, times, strict=True)}
    if python is not None:
        answers["Siconos"] = _scripts.run(python, "_siconos.py", A=A, q=q)
    row = {"problem": path.stem, "n": len(q), "status": str(solution.status)}
    row |= {"method": solution.method, "jaxlcp first ms": 1e3 * first}
    for name, (z, milliseconds) in answers.items():
        solved = _peers.residual(A, q, z) <= _SOLVED * np.linalg.norm(q)
        row |= {f"{name} solved": bool(solved), f"{name} ms": milliseconds}
    return row


def totals(rows: list[Row]) -> list[Row]:
    """Sums over each set of problems, which is the part of their names before an underscore."""
    sets: dict[str, list[Row]] = {}
    for row in rows:
        sets.setdefault(row["problem"].split("_")[0], []).append(row)
    summed = [name for name in rows[0] if name.endswith((" solved", " ms", " s"))]
    return [
        {"set": name, "problems": len(members)}
        | {"jaxlcp says converged": sum(row["status"] == "converged" for row in members)}
        | {column: sum(row[column] for row in members) for column in summed}
        for name, members in sets.items()
    ]


def tiny() -> None:
    assert jaxlcp.solve([[2, 1], [1, 2]], [-4, 1]).converged


def contacts(sizes: range, seed: int) -> Row:
    """Redundant contacts, as in a simulation whose size changes at every step."""
    rng = np.random.default_rng(seed)
    times = []
    for n in sizes:
        J = rng.normal(size=(n, n // 2))
        A, q = J @ J.T, J @ rng.normal(size=n // 2) + rng.random(n) * (rng.random(n) < 0.5)
        solution, seconds = timed(lambda A=A, q=q: jaxlcp.solve(A, q))
        assert solution.converged
        times.append(1e3 * seconds)
    return {"contacts, median ms": np.median(times), "contacts, longest ms": max(times)}


def main() -> None:
    options = parser(__doc__, "default_solve")
    options.add_argument("--data", type=Path, help="a folder of .npz files with A and q")
    options.add_argument(
        "--siconos-python", default="/usr/bin/python3", help="default: %(default)s"
    )
    args = options.parse_args()
    report = Report(args)
    first = {"2 × 2, ms": 1e3 * first_calls({"": tiny}, rounds=5)[""][1]}
    report.add(
        "First calls", [first | contacts(range(10, 21 if args.quick else 201, 5), args.seed)]
    )
    if args.data is None:
        print("Skipping the published problems: --data names no folder.")
    elif paths := sorted(args.data.glob("*.npz")):
        python = args.siconos_python if _scripts.has_siconos(args.siconos_python) else None
        rows = [published(p, python) for p in progress(paths[: 2 if args.quick else None], "files")]
        report.add("Published problems", rows, show=False)
        report.add("Totals", totals(rows))
    else:
        options.error(f"{args.data} holds no .npz files")


if __name__ == "__main__":
    main()
