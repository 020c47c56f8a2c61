"""Coulomb friction: published problems beside Siconos and Pinocchio, and a batch beside Numba."""

import functools
import itertools
import math
import statistics
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numba
import numpy as np
import scipy.sparse

import jaxlcp
from jaxlcp._support.stopwatch import timed

from . import _coulomb, _scripts
from ._coulomb import Contact
from ._measure import first_calls, race
from ._report import Report, Row, parser, progress

_SOLVED = 1e-7  # The largest `_coulomb.error` that counts as a solution.
_TOLERANCES = 1e-7, 1e-8, 1e-10, 1e-12  # A peer gets the loosest that is accurate enough.
_SECONDS, _START = 10, 1  # For each solve, and for a script to start.


class Peer(NamedTuple):
    """It tries each of its `rules` for ρ, on q as given and of unit norm. The quickest counts."""

    python: str
    script: str
    solver: str
    rules: tuple[str, ...] = ("",)
    needs_symmetry: bool = False

    def milliseconds(self, problem: Contact) -> float | None:
        """None if it fails. Only NSGS has a version for two dimensions."""
        A, q, mu = problem if self.solver == "NSGS" else _in_space(*problem)
        A = scipy.sparse.csr_array((A + A.T) / 2) if self.needs_symmetry else A
        best = math.inf
        for rule, load in itertools.product(self.rules, (q / np.linalg.norm(q), q)):
            best = min(best, self._timed(rule, (A, load, mu), min(best / 1e3, _SECONDS)))
        return best if best < math.inf else None

    def _timed(self, rule: str, problem: Contact, seconds: float) -> float:
        A, q, mu = problem
        given = dict(data=A.data, indices=A.indices, indptr=A.indptr, q=q, mu=mu, rule=rule)
        run = functools.partial(_scripts.run, self.python, self.script, solver=self.solver, **given)
        for tolerance in _TOLERANCES:
            try:
                z, first = run(seconds + _START, tolerance=tolerance)
            except subprocess.SubprocessError:
                break
            if _coulomb.error(A, q, mu, z) <= _SOLVED:
                more = (run(tolerance=tolerance)[1] for _ in range(2 * (first < 1e3)))
                return statistics.median([first, *more])
        return math.inf


def ours(A: Any, q: np.ndarray, mu: np.ndarray) -> np.ndarray:
    law = jaxlcp.Coulomb(mu, len(q) // len(mu))
    with warnings.catch_warnings(action="ignore", category=jaxlcp.ConvergenceWarning):
        return np.asarray(jaxlcp.solve(A, q, friction=law, time_limit=_SECONDS).z)


def yardstick(A: Any, q: np.ndarray, mu: np.ndarray) -> np.ndarray:
    return _coulomb.yardstick(A, q, mu, _SOLVED / 10, _SECONDS)


def _in_space(A: Any, q: np.ndarray, mu: np.ndarray) -> Contact:
    """Contacts in a plane get a second tangent, which nothing moves."""
    if len(q) == 3 * len(mu):
        return A, q, mu
    spread = scipy.sparse.kron(scipy.sparse.eye_array(len(mu)), np.eye(3, 2), "csr")
    idle = np.kron(_coulomb.stiffness(A, len(mu))[::2], [0, 0, 1])
    whole = spread @ A @ spread.T + scipy.sparse.diags_array(idle)
    return scipy.sparse.csr_array(whole), spread @ q, mu


def peers(python: str) -> dict[str, Peer]:
    found = {}
    if _scripts.has_siconos(python):
        siconos = functools.partial(Peer, python, "_siconos_friction.py")
        found["Siconos NSGS"] = siconos("NSGS")
        found["Siconos ADMM"] = siconos("ADMM", ("CONSTANT", "RESIDUAL_BALANCING"))
        found["Siconos Newton"] = siconos("NSN_AC")
    if _scripts.can_import(sys.executable, "pinocchio", "PyPI: pin"):
        rules = "OSQP", "SPECTRAL"
        found["Pinocchio"] = Peer(sys.executable, "_pinocchio.py", "ADMM", rules, True)
    return found


def published(path: Path, others: dict[str, Peer]) -> Row:
    """Each solver's first call in a new process, in milliseconds, or None if it fails."""
    problem = _coulomb.load(path)
    row: Row = {"problem": path.stem, "n": len(problem[1])}
    calls = first_calls({"jaxlcp": ours, "yardstick": yardstick}, *problem)
    for name, (z, seconds) in calls.items():
        row[name] = 1e3 * seconds if _coulomb.error(*problem, z) <= _SOLVED else None
    return row | {name: peer.milliseconds(problem) for name, peer in others.items()}


def totals(rows: list[Row], solver: str) -> Row:
    """Times are over the problems that both this solver and jaxlcp solve."""
    both = np.array([(row[solver], row["jaxlcp"]) for row in rows if row[solver] and row["jaxlcp"]])
    theirs, mine = both.reshape(-1, 2).T / 1e3
    return {
        "solver": solver,
        "solved": sum(row[solver] is not None for row in rows),
        "its s": theirs.sum(),
        "jaxlcp s": mine.sum(),
        "it is quicker on": int(np.sum(theirs < mine)),
        "median ratio": float(np.median(theirs / mine)) if len(both) else math.nan,
    }


@numba.njit(fastmath=True)
def gauss_seidel(As: Any, qs: Any, mus: Any, tolerance: float) -> Any:
    """On each member in three dimensions, until a sweep moves w by less than this share of q."""
    zs = np.zeros_like(qs)
    for k in range(len(qs)):
        A, q, z = As[k], qs[k], zs[k]
        enough = tolerance**2 * (q**2).sum()
        for _ in range(10_000):
            moved = 0.0
            for i in range(0, len(q), 3):
                normal, first, second = q[i], q[i + 1], q[i + 2]
                for j in range(len(q)):
                    normal += A[i, j] * z[j]
                    first += A[i + 1, j] * z[j]
                    second += A[i + 2, j] * z[j]
                rise = max(-normal / A[i, i], -z[i])
                stiffness = max(A[i + 1, i + 1], A[i + 2, i + 2])
                x = z[i + 1] - (first + A[i + 1, i] * rise) / stiffness
                y = z[i + 2] - (second + A[i + 2, i] * rise) / stiffness
                z[i] += rise
                kept = min(mus[k, i // 3] * z[i] / math.sqrt(x * x + y * y + 1e-300), 1.0)
                x, y = kept * x, kept * y
                moved += stiffness**2 * (rise**2 + (x - z[i + 1]) ** 2 + (y - z[i + 2]) ** 2)
                z[i + 1], z[i + 2] = x, y
            if moved <= enough:
                break
    return zs


def batch(k: int, seed: int, dtype: str) -> Row:
    """The sweeps always run in float64."""
    boxes = jaxlcp.gallery.landing_boxes(k, seed)
    solve = jax.jit(jax.vmap(lambda A, q, mu: jaxlcp.solve(A, q, friction=jaxlcp.Coulomb(mu))))
    on_device = jax.device_put([x.astype(dtype) for x in boxes])
    calls = lambda: solve(*on_device), lambda: gauss_seidel(*boxes, 0.3 * _SOLVED)
    found, first = timed(calls[0])
    mine, peer = race(*calls, rounds=21)
    answers = np.asarray(found.z), calls[1]()
    errors, theirs = (list(map(_coulomb.error, *boxes, z)) for z in answers)
    return {
        "dtype": dtype,
        "jaxlcp ms": mine,
        "Numba ms": peer,
        "ratio": peer / mine,
        "converged": int(found.converged.sum()),
        "worst error": max(errors),
        "Numba solved": int(np.sum(np.array(theirs) <= _SOLVED)),
        "Newton steps": float(found.iterations.mean()),
        "compile s": first - mine / 1e3,
    }


def main() -> None:
    options = parser(__doc__, "friction")
    add = options.add_argument
    add("--data", type=Path, help="a folder of .npz files with A, q and friction")
    add("--siconos-python", default="/usr/bin/python3", help="default: %(default)s")
    args = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    report = Report(args)
    k = 16 if args.quick else 4096
    dtypes = ("float64", "float32")[: 1 if args.quick else None]
    report.add(f"{k} boxes that land", [batch(k, args.seed, dtype) for dtype in dtypes])
    if args.data is None:
        print("Skipping the published problems: --data names no folder.")
    elif paths := sorted(args.data.glob("*.npz"))[: 1 if args.quick else None]:
        others = peers(args.siconos_python)
        rows = [published(path, others) for path in progress(paths, "files")]
        report.add("First calls, in ms", rows)
        report.add("Totals", [totals(rows, name) for name in ("jaxlcp", "yardstick", *others)])
    else:
        options.error(f"{args.data} holds no .npz files")


if __name__ == "__main__":
    main()
