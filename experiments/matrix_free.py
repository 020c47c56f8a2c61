"""Rough contact by FFT, beside Tamaas and Polonsky and Keer's method on SciPy; and dense CG."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.fft

import jaxlcp
from jaxlcp._support.stopwatch import timed

from . import _manual
from ._measure import first_calls, race, with_peak
from ._report import Report, Row, parser, progress

_ACCURACY = 1e-6  # Each peer gets the loosest tolerance at which its pressures are this right.


def _by_default(op: jaxlcp.Operator, q: Any) -> Any:
    """With new values, as in a design loop, so that the operator is tested again."""
    return jaxlcp.solve(op.with_values(op.values), q).z


def _by_jit(op: jaxlcp.Operator, q: Any) -> Any:
    with jax.enable_x64():
        return _jitted(op, q)


_jitted = jax.jit(_by_default)


def _by_scipy(op: jaxlcp.Operator, q: Any, tolerance: float) -> np.ndarray:
    """Conjugate gradients on the cells that touch or overlap, clipped, as a user might write it."""
    compliance = op.values
    heights = -q.reshape(len(compliance), -1)

    def displacement(pressure: Any) -> Any:
        spectrum: Any = scipy.fft.rfft2(pressure)
        return scipy.fft.irfft2(compliance * spectrum)

    pressure = 0 * heights
    direction = 0 * heights
    gap = -heights
    before = np.inf
    goal = tolerance * np.linalg.norm(heights[heights > 0])
    while np.linalg.norm(np.minimum(pressure, gap)) > goal:
        touching = pressure > 0
        error = gap * (touching | (gap < 0))
        square = np.vdot(error, error)
        direction = square / before * touching * direction - error
        before = square
        length = -np.vdot(error, direction) / np.vdot(direction, displacement(direction))
        pressure = (pressure + length * direction).clip(0)
        gap = displacement(pressure) - heights
    return pressure.ravel()


def _by_tamaas(op: jaxlcp.Operator, q: Any, tolerance: float, load: float) -> np.ndarray:
    """It prescribes the mean pressure, and is told the right one."""
    tm: Any = importlib.import_module("tamaas")
    tm.set_log_level(tm.LogLevel.error)
    m = len(op.values)
    model = tm.Model(tm.model_type.basic_2d, [2 * np.pi] * 2, [m, m])
    model.E = 2.0
    model.nu = 0.0
    heights = -q.reshape(m, m)
    tm.PolonskyKeerRey(model, heights, tolerance).solve(load)
    return np.array(model.traction).ravel()


def _loosest(peer: Callable[..., Any], problem: tuple[Any, Any], z: Any) -> Callable[..., Any]:
    for tolerance in 10 ** -np.arange(6, 16, 0.5):
        tuned = functools.partial(peer, tolerance=tolerance)
        if _error(tuned(*problem), z) <= _ACCURACY:
            return tuned
    raise RuntimeError("no tolerance is tight enough")


def _error(found: Any, z: Any) -> float:
    return float(np.abs(np.asarray(found) - z).max() / z.max())


def rough(m: int, depth: float, seed: int) -> list[Row]:
    op, q = jaxlcp.gallery.rough_surface(m, depth, seed)
    problem = op, q
    z = _by_scipy(*problem, tolerance=1e-12)
    solvers = {
        "jaxlcp": _by_default,
        "jaxlcp under jit": _by_jit,
        "SciPy": _loosest(_by_scipy, problem, z),
    }
    if importlib.util.find_spec("tamaas"):
        solvers["Tamaas"] = _loosest(functools.partial(_by_tamaas, load=z.mean()), problem, z)
    calls: dict[str, Callable[[], Any]] = {
        name: functools.partial(solver, *problem) for name, solver in solvers.items()
    }
    calls["jaxlcp, the same operator"] = lambda: jaxlcp.solve(op, q).z
    firsts = first_calls(solvers, *problem, rounds=5)
    times = race(*calls.values(), rounds=11)
    return [
        {
            "depth": depth,
            "area": np.mean(z > 0),
            "solver": name,
            "warm ms": time,
            "first call s": firsts[name][1] if name in firsts else None,
            "error": _error(call(), z),
        }
        for (name, call), time in zip(calls.items(), times, strict=True)
    ]


def _at_load(op: jaxlcp.Operator, q: Any, load: float) -> float:
    _, solution = _manual.defined("matrix_free.md", "at_load")(op, q, load)
    return float(solution.z.mean())


def prescribed_load(m: int, seed: int, load: float = 1.0) -> Row:
    """The manual's search over the approach, beside Tamaas, which takes the load as it is."""
    problem = jaxlcp.gallery.rough_surface(m, 0, seed)
    search = _manual.defined("matrix_free.md", "at_load")
    z = search(*problem, load)[1].z
    calls = {"jaxlcp ms": functools.partial(search, *problem, load)}
    if importlib.util.find_spec("tamaas"):
        peer = _loosest(functools.partial(_by_tamaas, load=load), problem, z)
        calls["Tamaas ms"] = functools.partial(peer, *problem)
    reached, first = first_calls({"jaxlcp": _at_load}, *problem, load)["jaxlcp"]
    row = {"m": m, "error in the load": abs(reached / load - 1), "first call s": first}
    return row | dict(zip(calls, race(*calls.values()), strict=True))


def _solve_large(m: int, seed: int) -> Row:
    solution, seconds = timed(
        functools.partial(jaxlcp.solve, *jaxlcp.gallery.rough_surface(m, 0, seed))
    )
    return {
        "n": m * m,
        "status": str(solution.status),
        "steps": int(solution.iterations),
        "s": seconds,
    }


def dense(n: int, seed: int) -> list[Row]:
    """The default, which starts with conjugate gradients, beside factorisations alone."""
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(n, n)) / n**0.5
    q = rng.normal(size=n)
    U = np.linalg.qr(G)[0]
    rows = []
    for condition in (10, 1e3, 1e6):
        A = U * np.geomspace(1, condition, n) @ U.T
        calls = [functools.partial(jaxlcp.solve, A, q, m) for m in (None, jaxlcp.ActiveSet())]
        default, active_set = race(*calls, rounds=5)
        assert all(call().converged for call in calls)
        row = {"n": n, "condition": condition}
        rows.append(row | {"default ms": default, "ActiveSet ms": active_set})
    return rows


def main() -> None:
    args = parser(__doc__, "matrix_free").parse_args()
    report = Report(args)
    m, large, n = (64, 128, 1200) if args.quick else (512, 2048, 2500)
    rows = [row for d in progress((-1.0, 0.0, 1.0), "depths") for row in rough(m, d, args.seed)]
    report.add(f"A rough surface of {m} × {m} cells", rows)
    sides = progress((36,) if args.quick else (36, 128, 512), "loads")
    report.add("At a prescribed load", [prescribed_load(side, args.seed) for side in sides])
    row, peak = with_peak(_solve_large, large, args.seed)
    report.add("A large one", [row | {"peak MB": peak}])
    report.add("Dense, symmetric and definite", dense(n, args.seed))


if __name__ == "__main__":
    main()
