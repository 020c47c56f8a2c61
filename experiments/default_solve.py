"""The default solve, untuned: on published problems beside two Lemke codes, and on large grids."""

import json
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from quantecon.optimize import lcp_lemke

import jaxlcp
from jaxlcp import gallery

from . import _peers
from ._measure import once, race
from ._report import Report, Row, parser, progress

_SOLVED = 1e-6  # The largest ‖min(z, Az + q)‖/‖q‖ that counts as a solution.


def siconos(python: str, A: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        np.savez(path, A=A, q=q)
        command = [python, "-I", Path(__file__).with_name("_siconos.py")]
        output = subprocess.check_output(command, input=f"{path}\n", text=True)
    answer = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
    return np.array(answer["z"]), answer["ms"]


def has_siconos(python: str) -> bool:
    try:
        subprocess.run([python, "-c", "import siconos.numerics"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"Skipping Siconos: {python} cannot import it (Debian: python3-siconos).")
        return False
    return True


def published(path: Path, python: str | None) -> Row:
    matrix, q = jaxlcp.io.read_problem(path)
    A = np.ascontiguousarray(scipy.sparse.csr_array(matrix).toarray())
    with warnings.catch_warnings(action="ignore", category=jaxlcp.ConvergenceWarning):
        solution, first = once(lambda: jaxlcp.solve(A, q))
        pivots = 1000 + 50 * len(q)  # Its default would let a cycle run for minutes.
        ours, theirs = race(
            lambda: jaxlcp.solve(A, q), lambda: lcp_lemke(A, q, max_iter=pivots), rounds=2
        )
    answers = {
        "jaxlcp": (solution.z, ours),
        "QuantEcon": (lcp_lemke(A, q, max_iter=pivots).z, theirs),
    }
    if python is not None:
        answers["Siconos"] = siconos(python, A, q)
    row = {"problem": path.stem, "n": len(q), "status": str(solution.status)}
    row |= {"method": solution.method, "compile s": first - ours / 1e3}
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


def untuned(name: str, A: Any, q: np.ndarray) -> Row:
    solution = jaxlcp.solve(A, q, atol=_peers.ATOL)
    assert _peers.residual(A, q, solution.z) <= _peers.ATOL
    ours, theirs = int(solution.iterations), int(_peers.best_omega(A, q)[1])
    return {"problem": name, "jaxlcp": ours, "projected SOR": theirs, "ratio": ours / theirs}


def main() -> None:
    options = parser(__doc__, "default_solve")
    options.add_argument("--data", type=Path, help="a folder of .npz files with A and q")
    options.add_argument(
        "--siconos-python", default="/usr/bin/python3", help="default: %(default)s"
    )
    args = options.parse_args()
    report = Report(args)
    if args.data is None:
        print("Skipping the published problems: --data names no folder.")
    elif paths := sorted(args.data.glob("*.npz")):
        python = args.siconos_python if has_siconos(args.siconos_python) else None
        rows = [published(p, python) for p in progress(paths[: 2 if args.quick else None], "files")]
        report.add("Published problems", rows)
        report.add("Totals", totals(rows))
    else:
        options.error(f"{args.data} holds no .npz files")

    sides, m = ((20,), 20) if args.quick else ((50, 100, 200, 400), 200)
    cases = [(f"obstacle, m = {side}", *gallery.obstacle(side)) for side in sides]
    cases += [(f"example 1, m = {m}", *gallery.example1(m))]
    cases += [(f"example 2, m = {m}", *gallery.example2(m))]
    report.add("Untuned sweeps", [untuned(*case) for case in progress(cases, "grids")])


if __name__ == "__main__":
    main()
