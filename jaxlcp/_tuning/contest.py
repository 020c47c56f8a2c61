"""Tuning with no method named: which sweep or cycle to tune, and whether it beats the default."""

import math
import statistics
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._methods import PSOR, AdaptiveSOR, Default, Method, Multigrid, parameters
from .._operators import Operator, SparseOperator
from .._solve.traits import Traits
from .._support.arrays import is_readable
from . import priors
from .family import Family, score
from .search import Search
from .space import Fields, guarded

_NOISE = 1.05  # A rival has to be this much faster to displace the tuned method.
_SMALL = 1_000
_REACH = 1.5  # The most that a schedule is hoped to gain over the best constant ω.


def first_sweep(A: Operator) -> PSOR:
    return PSOR(ordering="multicolour" if isinstance(A, SparseOperator) else "natural")


def fastest(family: Family, search: Callable[[Method], Search], fields: Fields | None) -> Method:
    """The winner by the clock, among tuned methods, the best constant ω and the default."""
    A, start = family.A, first_sweep(family.A)
    sweeps = search(parameters.replaced(start, {"omega": _estimate_omega(family, start)}))
    sweeps.find_relaxation()
    if isinstance(A, SparseOperator):
        sweeps.try_natural_order()
    constant, entrants = guarded(sweeps.method, True), []
    clocked = is_readable(A, family.data)  # Processes have to agree, and their clocks would not.

    if fields is None and clocked and not A._is_batch and Traits(A).may_suit_multigrid:
        cycles = search(Multigrid())
        if not cycles.score.failures:
            ours, theirs = race(family, [cycles.method, constant])
            if ours < _REACH * theirs:
                cycles.tune(priors.default_fields(cycles.method))
                entrants.append(guarded(cycles.method, True))
                ours, theirs = race(family, [entrants[0], constant])
            if _REACH * ours < theirs:
                return _winner(family, entrants, constant)
    sweeps.tune(fields or _fastest_fields(A), scalars_first=False)
    entrants.append(guarded(sweeps.method, True))
    return _winner(family, entrants, constant) if clocked and fields is None else entrants[-1]


def race(family: Family, methods: Sequence[Method | None]) -> list[float]:
    """The warm seconds for one member with each method: the median of alternating calls."""
    times: list[list[float]] = [[] for _ in methods]
    calls, call = 4, 0
    while call < calls:
        for method, record in zip(methods, times, strict=True):
            started = time.perf_counter()
            jax.block_until_ready(family.solve(method))
            record.append(time.perf_counter() - started)
        call += 1
        if call == 2 and is_readable(family.A, family.data):
            calls = min(max(calls, int(0.5 / sum(record[1] for record in times))), 40)
    return [statistics.median(record[1:]) / max(family.size, 1) for record in times]


def _winner(family: Family, tuned: list[Method], constant: Method) -> Method:
    methods = [*tuned, constant, Default()]
    solutions = [family.solve(method) for method in methods]
    scores = [score(solution, family.training) for solution in solutions]
    seconds = race(family, methods)
    # Between sweeps of one kind on a small problem, a count says more than the clock's noise.
    for rival in (-2, -1) if family.A.shape[0] <= _SMALL else ():
        alike = rival == -2 or set(np.ravel(solutions[rival].method)) == {"AdaptiveSOR"}
        if alike and scores[rival].sweeps > 1.1 * scores[-3].sweeps:
            seconds[rival] = math.inf
    ranks = [
        (found.failures, spent * (1 if i < len(tuned) else _NOISE))
        for i, (found, spent) in enumerate(zip(scores, seconds, strict=True))
    ]
    return methods[ranks.index(min(ranks))]


def _fastest_fields(A: Operator) -> Fields:
    """Momentum makes a large sweep with few entries in a row half as slow again: not worth it."""
    n = A.shape[0]
    lean = n > 10_000 and A._entries <= 5 * n
    return {"omega": "sweep"} if lean else {"omega": "sweep", "momentum": "sweep"}


def _estimate_omega(family: Family, start: PSOR) -> float:
    """The ω at which SOR's asymptotic rate, ω − 1, matches an untuned adaptive run."""
    found = family.verify(AdaptiveSOR(ordering=start.ordering))
    if found.failures or found.sweeps < 3:
        return 1.0
    return 1 + math.exp(-18 / found.sweeps)
