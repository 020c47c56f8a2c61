"""Nonlinear problems, beside a textbook method and PETSc: how many are solved, and how soon."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxlcp
from jaxlcp import gallery
from jaxlcp._support.stopwatch import timed

from ._measure import compiled, first_calls, race, with_peak
from ._nonlinear_peers import Posed, petsc_solvers, textbook
from ._report import Report, Row, parser, progress

Arguments = dict[str, Any]
Solver = Callable[[Arguments], Any]

SOLVED = 1e-6
"""The largest entry of the residual that counts as a solution."""


def usual_runs(m: int) -> dict[str, list[Arguments]]:
    """Each problem from its own start, and from a few others."""
    others = {
        "kojima_shindo": [[1] * 4, [100] * 4, [0, 0, 0, 100], [0, 1, 1, 0]],
        "billups": [[0.5], [3]],
        "cournot": [[1000] * 5, [0, 0, 0, 0, 1]],
        "mathiesen": [[10, 0.1, 5, 0.2], [0, 5, 0.1, 5]],
        "markets": [50 * gallery.markets()["z0"]],
        "crossing": [],
    }
    runs = {}
    for name, starts in others.items():
        problem = getattr(gallery, name)()
        runs[name] = [problem, *(problem | {"z0": np.array(z, float)} for z in starts)]
    return runs | {"soap_film": [gallery.soap_film(m)], "ignition": [gallery.ignition(m)]}


def random_runs(count: int, seed: int) -> dict[str, list[Arguments]]:
    """The small problems from starts of sizes 0.01 to 1,000, and the others at other sizes."""
    rng = np.random.default_rng(seed)

    def moved(problem: Arguments) -> Arguments:
        return problem | {"z0": 10 ** rng.uniform(-2, 3) * rng.random(len(problem["z0"]))}

    def drawn(make: Callable[..., Arguments], *ranges: tuple[int, int]) -> list[Arguments]:
        return [make(*(int(rng.integers(*r)) for r in ranges)) for _ in range(max(count // 5, 1))]

    small = gallery.kojima_shindo, gallery.billups, gallery.cournot, gallery.mathiesen
    return {make.__name__: [moved(make()) for _ in range(count)] for make in small} | {
        "markets": drawn(gallery.markets, (3, 17), (1, 1000)),
        "crossing": drawn(gallery.crossing, (2, 6), (8, 17), (1, 1000)),
        "soap_film": drawn(gallery.soap_film, (10, 80)),
        "ignition": drawn(gallery.ignition, (10, 80)),
    }


def ours(problem: Arguments) -> Any:
    """NaN unless it has converged."""
    solution = jaxlcp.solve_nonlinear(**problem, progress=False)
    return np.where(solution.converged, solution.z, np.nan)


def by_peer(peer: Callable[[Posed], Any], problem: Arguments) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return peer(Posed(**problem))


def solvers() -> dict[str, Solver]:
    peers = {"textbook": textbook} | {f"PETSc {k}": v for k, v in petsc_solvers().items()}
    return {"jaxlcp": ours} | {k: functools.partial(by_peer, v) for k, v in peers.items()}


def solves(solver: Solver, problem: Arguments) -> bool:
    return Posed(**problem).error(solver(problem)) <= SOLVED


def counted(everyone: dict[str, Solver], runs: list[Arguments]) -> Row:
    return {"runs": len(runs)} | {
        name: sum(solves(solver, run) for run in runs) for name, solver in everyone.items()
    }


def warm(everyone: dict[str, Solver], problem: Arguments) -> Row:
    """Milliseconds for those that solve it, and for jaxlcp under `jit`."""
    calls = {k: functools.partial(f, problem) for k, f in everyone.items() if solves(f, problem)}
    program = functools.partial(_with_args, problem)
    jitted, seconds = timed(lambda: compiled(program, _numbers(problem)))
    assert Posed(**problem).error(jitted().z) <= SOLVED
    times = race(jitted, *calls.values(), rounds=5)
    return {"compiling s": seconds} | dict(zip(["jit", *calls], times, strict=True))


def _numbers(problem: Arguments) -> Any:
    """The arguments but for sizes, which cannot be traced."""
    return jax.tree.map(lambda x: None if isinstance(x, int) else x, problem["args"])


def _with_args(problem: Arguments, numbers: Any) -> jaxlcp.Solution:
    args = jax.tree.map(lambda old, new: old if new is None else new, problem["args"], numbers)
    return jaxlcp.solve_nonlinear(**problem | {"args": args})


def _in_float64(solver: Solver, problem: Arguments) -> Any:
    """A new process has JAX's default precision."""
    with jax.enable_x64(True):
        return solver(problem)


def first_call(everyone: dict[str, Solver], m: int) -> Row:
    problem = gallery.soap_film(m)
    found = first_calls(
        {k: functools.partial(_in_float64, f) for k, f in everyone.items()}, problem
    )
    error = Posed(**problem).error
    row = {f"{name} s": s if error(z) <= SOLVED else None for name, (z, s) in found.items()}
    return {"n": m * m} | row | {"jaxlcp MB": with_peak(_in_float64, ours, problem)[1]}


def batch(members: int, seed: int) -> Row:
    """Oligopolies with other costs, under `vmap`, beside a loop over the textbook method."""
    problem = gallery.cournot()
    costs = problem["args"]["cost"] * np.random.default_rng(seed).uniform(0.5, 2, (members, 5))

    def with_cost(cost: Any) -> Arguments:
        return problem | {"args": problem["args"] | {"cost": cost}}

    solve = jax.vmap(lambda cost: jaxlcp.solve_nonlinear(**with_cost(cost)))
    call, seconds = timed(lambda: compiled(solve, costs))
    assert call().converged.all()
    posed = [Posed(**with_cost(cost)) for cost in costs]
    times = race(call, lambda: [textbook(p) for p in posed], rounds=3)
    return {"members": members, "ms": times[0], "compiling s": seconds, "textbook ms": times[1]}


def main() -> None:
    args = parser(__doc__, "nonlinear").parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxlcp.ConvergenceWarning)
    report = Report(args)
    everyone = solvers()
    sides, count, members = ((12,), 2, 8) if args.quick else ((100, 316), 50, 1024)
    usual = usual_runs(sides[0])
    for title, runs in ("Usual runs", usual), ("Random runs", random_runs(count, args.seed)):
        rows = [{"problem": k} | counted(everyone, v) for k, v in progress(runs.items(), title)]
        report.add(f"{title} that are solved", rows)
    rows = [{"problem": k} | warm(everyone, v[0]) for k, v in progress(usual.items(), "times")]
    report.add("Warm milliseconds", rows)
    report.add("First call on the soap film", [first_call(everyone, m) for m in sides])
    report.add("A batch", [batch(members, args.seed)])


if __name__ == "__main__":
    main()
