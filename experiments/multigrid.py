"""Multigrid: cycles against n, a million unknowns beside SOR and PETSc, and weights tuned small."""

import math
from typing import Any

import numpy as np

import jaxlcp
from jaxlcp import Multigrid, gallery
from jaxlcp._support.stopwatch import timed

from . import _scripts
from ._measure import in_new_process, race, with_peak
from ._report import Report, Row, parser, progress

RTOL = 1e-8


def default(A: Any, q: np.ndarray) -> int:
    solution = jaxlcp.solve(A, q, rtol=RTOL, progress=False)
    assert solution.converged
    return int(solution.iterations)


def prepared(A: Any, q: np.ndarray) -> None:
    default(jaxlcp.prepare(A, Multigrid()), q)


def cycles(name: str, A: Any, q: np.ndarray) -> Row:
    plain = jaxlcp.solve(A, q, Multigrid(), rtol=RTOL)
    assert plain.converged
    return {"problem": name, "Multigrid()": int(plain.iterations), "default": default(A, q)}


def petsc(python: str, A: Any, q: np.ndarray, seconds: float) -> Row:
    if not _scripts.can_import(python, "petsc4py.PETSc", "Debian: python3-petsc4py"):
        return {}
    csr = dict(data=A.data, indices=A.indices, indptr=A.indptr)
    found = _scripts.answer([python], "_petsc.py", q=q, time_limit=seconds, **csr)
    return {f"PETSc {key}": value for key, value in found.items()}


def first_call(m: int, python: str, seconds: float) -> Row:
    A, q = gallery.obstacle(m)
    return {"n": m * m, "jaxlcp s": in_new_process(default, A, q)[1]} | petsc(python, A, q, seconds)


def large(m: int, small: int, seed: int) -> tuple[Row, Row, Row]:
    A, q = gallery.obstacle(m)
    op, set_up = timed(lambda: jaxlcp.prepare(A, Multigrid()))
    count, first = timed(lambda: default(op, q))
    sor = jaxlcp.PSOR(round(2 / (1 + 6 / m), 3), ordering="multicolour")
    ours, theirs = race(
        lambda: default(op, q), lambda: jaxlcp.solve(op, q, sor, rtol=RTOL), rounds=3
    )
    warm = {"cycles": count, "ms": ours, "ω": sor.omega, "SOR ms": theirs, "ratio": theirs / ours}
    warm |= {"prepare s": set_up, "compile s": first - ours / 1e3}

    tuned = jaxlcp.tune(*gallery.obstacle_family(small, 4, seed), Multigrid(), rtol=RTOL, holdout=0)
    unseen = gallery.obstacle_family(m, 4, seed + 1)[1]
    methods = {"Multigrid()": Multigrid(), "tuned": tuned.method, "default": None}

    def run(method: Any) -> list[int]:
        solutions = [jaxlcp.solve(op, q, method, rtol=RTOL) for q in unseen]
        assert all(solution.converged for solution in solutions)
        return [int(solution.iterations) for solution in solutions]

    calls = (lambda method=method: run(method) for method in methods.values())
    times = dict(zip(methods, np.divide(race(*calls, rounds=3), len(unseen)), strict=True))
    saved = (times["Multigrid()"] - times["tuned"]) / 1e3
    gain: Row = {f"{name} cycles": np.mean(run(method)) for name, method in methods.items()}
    gain |= {f"{name} ms": time for name, time in times.items()} | {"tuning s": tuned.seconds}
    gain["solves to repay"] = math.ceil(tuned.seconds / saved) if saved > 0 else None
    plain = jaxlcp.solve(op, q, Multigrid(), rtol=RTOL)
    row = {"problem": f"obstacle, m = {m}", "Multigrid()": int(plain.iterations), "default": count}
    return warm | {"peak MB": with_peak(prepared, A, q)[1]}, gain, row


def main() -> None:
    options = parser(__doc__, "multigrid")
    options.add_argument("--petsc-python", default="/usr/bin/python3", help="default: %(default)s")
    options.add_argument("--petsc-seconds", type=float, default=40, help="default: %(default)s")
    args = options.parse_args()
    report = Report(args)
    m, small, points = (30, 12, 500) if args.quick else (1000, 64, 50_000)
    sides = (m,) if args.quick else (400, m)
    report.add("First call", [first_call(k, args.petsc_python, args.petsc_seconds) for k in sides])
    warm, gain, row = large(m, small, args.seed)
    report.add(f"The warm default at n = {m * m}", [warm])
    report.add(f"Tuned on four obstacles at m = {small}, and run on four others at m = {m}", [gain])
    cases = [
        (f"obstacle, m = {k}", *gallery.obstacle(k)) for k in (() if args.quick else (100, 400))
    ]
    cases.append((f"mesh, n = {points}", *gallery.mesh_obstacle(points, args.seed)))
    report.add("Cycles", [*(cycles(*case) for case in progress(cases, "cycles")), row])


if __name__ == "__main__":
    main()
