"""What a budget of sweeps gains, and how long tuning takes beside qpax's first call."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxlcp
from jaxlcp import PSOR, Method, gallery
from jaxlcp._methods import parameters
from jaxlcp._support.stopwatch import timed

from . import paper
from ._accelerated import GRADIENTS, RestartedGaussSeidel
from ._measure import in_new_process, race
from ._report import Report, Row, parser, progress
from .traced import first_jitted_call

BUDGET = 20
MASS_RATIO = 10
_LONGEST, _UNSEEN = 400, 8
_OMEGAS, _MOMENTA = np.linspace(0.2, 1.95, 36), np.linspace(0.05, 0.9, 18)

Problem = tuple[Any, np.ndarray]


def _piles(m: int, seeds: range) -> list[Problem]:
    return [gallery.pile(m, seed, MASS_RATIO)[:2] for seed in seeds]


def _sor(omega: float, momentum: float | None = None) -> PSOR:
    return PSOR(omega, momentum, "multicolour")


def _curve(problems: list[Problem], method: Method, sweeps: int) -> np.ndarray:
    """The geometric mean of the residuals, after each number of sweeps."""
    options: Any = {"atol": 0.0, "max_iterations": sweeps, "history": True}
    with warnings.catch_warnings(action="ignore", category=jaxlcp.ConvergenceWarning):
        runs = [jaxlcp.solve(A, q, method, **options) for A, q in problems]
    histories = [np.asarray(run.history) for run in runs]
    full = [np.pad(history, (0, sweeps + 1 - len(history)), "edge") for history in histories]
    return np.exp(np.log(full).mean(axis=0))


def _sweeps_to(goal: float, problems: list[Problem], method: Method) -> float:
    met = np.flatnonzero(_curve(problems, method, _LONGEST) <= goal)
    return int(met[0]) if len(met) else np.inf


def matched(tuned: PSOR, m: int, seed: int) -> list[Row]:
    """Each constant is the best on the unseen piles themselves, for the very residual to match."""
    problems = [(jaxlcp.prepare(A), q) for A, q in _piles(m, range(seed, seed + _UNSEEN))]
    needs = functools.partial(_sweeps_to, _curve(problems, tuned, BUDGET)[-1], problems)
    methods = {
        "tuned schedule": tuned,
        "Gauss–Seidel": _sor(1.0),
        "best ω": min(map(_sor, _OMEGAS), key=needs),
        "best ω and momentum": min((_sor(x, y) for x in _OMEGAS for y in _MOMENTA), key=needs),
        "restarted Nesterov": RestartedGaussSeidel(ordering="multicolour"),
        "accelerated gradients": min(GRADIENTS, key=needs),
    }
    counts = [BUDGET, *map(needs, list(methods.values())[1:])]
    op = problems[0][0]
    values = np.stack([A.values for A, _ in problems])
    arguments = jax.device_put((values, np.stack([q for _, q in problems])))

    def in_turn(method: Method, sweeps: float) -> Callable[[], jax.Array]:
        def one(member: tuple[jax.Array, jax.Array]) -> jax.Array:
            A = op.with_values(member[0])
            return jaxlcp.unroll(A, member[1], method, int(min(sweeps, _LONGEST))).z

        return functools.partial(jax.jit(functools.partial(jax.lax.map, one)), arguments)

    times = race(*map(in_turn, methods.values(), counts))
    return [
        {"m": m, "n": op.shape[0], "method": name, "sweeps": sweeps}
        | {"µs": 1e3 * time / _UNSEEN, "time over tuned": time / times[0]}
        | ({} if method is tuned else {"constants": str(parameters.given(method))})
        for (name, method), sweeps, time in zip(methods.items(), counts, times, strict=True)
    ]


def _tuning(case: str, quick: bool) -> str:
    if case == "RATMMS, example 1":
        start = jaxlcp.RATMMS(omega1=paper.OMEGA1[1])
        problem = gallery.example1(10 if quick else 60)
        tuned = jaxlcp.tune(*problem, start, atol=paper.ATOL)
    else:
        start = jaxlcp.Multigrid() if "Multigrid" in case else None
        limit = 10 if "time_limit" in case else None
        tuned = jaxlcp.tune(*gallery.obstacle(10 if quick else 200), start, time_limit=limit)
    return f"{tuned.before.iterations} to {tuned.after.iterations}"


def tuning_time(case: str, seed: int, quick: bool) -> Row:
    """The whole call in a new process, between two of qpax's first calls."""
    peer = functools.partial(in_new_process, first_jitted_call, "qpax", seed, quick)
    runs = []
    outcome = None
    for _ in range(1 if quick else 5):
        before = peer()[0]
        outcome, seconds, _ = in_new_process(_tuning, case, quick)
        after = peer()[0]
        runs.append((seconds, (before + after) / 2, 2 * seconds / (before + after)))
    figures = dict(zip(("s", "qpax s", "ratio"), np.median(runs, 0), strict=True))
    return {"case": case, "iterations": outcome} | figures


def main() -> None:
    args = parser(__doc__, "tuning").parse_args()
    jax.config.update("jax_enable_x64", True)
    report = Report(args)
    sides = (4,) if args.quick else (11, 22)
    matrices, qs = zip(*_piles(sides[0], range(args.seed, args.seed + 12)), strict=True)
    tuned, seconds = timed(lambda: jaxlcp.tune(matrices, qs, budget=BUDGET))
    print(tuned)
    assert isinstance(tuned.method, PSOR)
    report.add(
        "Tuning on twelve piles", [{"search s": tuned.seconds, "with the report s": seconds}]
    )
    rows = [matched(tuned.method, m, args.seed + 100) for m in progress(sides, "piles")]
    report.add(
        f"To match {BUDGET} tuned sweeps on unseen piles", [r for table in rows for r in table]
    )

    cases = [
        "RATMMS, example 1",
        "obstacle",
        "obstacle, time_limit=10",
        "obstacle, Multigrid()",
        "obstacle, Multigrid(), time_limit=10",
    ]
    rows = [tuning_time(case, args.seed, args.quick) for case in progress(cases, "tuning")]
    report.add("A call of tune", rows)


if __name__ == "__main__":
    main()
