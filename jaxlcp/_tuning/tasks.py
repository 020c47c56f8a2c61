"""The three things that `tune` can be asked for, each from its search to its evidence."""

import dataclasses

import numpy as np

from .._methods import Method
from .._solve.inputs import resolved
from .._solve.solution import Solution
from . import contest
from .budget import Budgeted
from .clock import GRACE
from .convergence import Convergence
from .family import Family, gathered
from .fields import Fields, guarded
from .ragged import example_on_host
from .result import Tuned
from .search import Effort
from .timing import Run, warm_seconds


def named(family: Family, start: Method, fields: Fields, effort: Effort) -> Tuned:
    """The search runs without the safeguard, which would hide how its parameters fare."""
    search = Convergence(family, guarded(start, False), fields, effort)
    search.tune()
    seconds = family.clock.elapsed
    safeguard = bool(vars(start).get("safeguard"))
    best = guarded(search.method, safeguard)
    before = search.first
    after = search.solution
    # As a schedule the start would be timed too slow, so then it gets a program of its own.
    plain = "sweep" in fields.values() and family.clock.allows()
    first, last = start if plain else search.alike(start), search.alike(best)
    if safeguard or plain:
        before = _convergent(family, first)
    if safeguard:
        after = _again(family, last)
    everyone = np.ones(family.size, bool)
    runs = [_run(first, before), _run(last, after)]
    worse = family.score(before, everyone)[:2] < family.score(after, everyone)[:2]
    if worse or search.solution is search.first:
        best = start
        after = before
        runs = runs[:1]
    return _tuned(family, effort, best, before, after, seconds, warm_seconds(family, runs))


def unnamed(family: Family, fields: Fields | None, effort: Effort) -> Tuned:
    """On several matrices the default has no warm program, so times are taken on the host."""
    before = after = _convergent(family, None)
    best = contest.cheapest(family, before, effort, fields)
    seconds = family.clock.elapsed
    runs = [_run(None, before)]
    if resolved(best) is not None:
        runs.append(_run(best, after := _again(family, best)))
    times = warm_seconds(family if family.shares_matrix else example_on_host(family), runs)
    return _tuned(family, effort, best, before, after, seconds, times)


def within_budget(
    family: Family, start: Method, fields: Fields, effort: Effort, budget: int
) -> Tuned:
    """The times are for an equal residual: of the sweeps that match, and of the budget."""
    search = Budgeted(family, start, fields, effort, budget)
    search.tune()
    seconds = family.clock.elapsed
    best = search.method
    matches = search.sweeps_to_match()
    # In the shape of the result the start is timed too slow, but it needs no program of its own.
    first, last = start if family.clock.allows(GRACE) else search.alike(start), search.alike(best)
    before = after = _convergent(family, first, GRACE / 2)
    runs = [Run(first, budget, budget)]
    if best is not start:
        after = _convergent(family, last, GRACE / 2)
        tested = matches[family.held_out]
        sweeps = int(min(np.median(tested if len(tested) else matches), search.patience))
        runs = [Run(first, sweeps, sweeps), Run(last, budget, budget)]
    tuned = _tuned(family, effort, best, before, after, seconds, warm_seconds(family, runs))
    shape = np.shape(after.iterations)
    old, new, matches = (x.reshape(shape)[()] for x in (search.first, search.residuals, matches))
    return dataclasses.replace(tuned, budget=budget, residuals=(old, new), sweeps_to_match=matches)


def _convergent(family: Family, method: Method | None, grace: float = GRACE) -> Solution:
    return family.solve(method, seconds=family.clock.for_a_run(grace))


def _again(family: Family, method: Method) -> Solution:
    """With the safeguard on. A run that has ended within the time limit once will do so again."""
    return _convergent(family, method, family.clock.time_limit + GRACE)


def _run(method: Method | None, solution: Solution) -> Run:
    return Run(method, float(np.mean(gathered(solution.iterations))))


def _tuned(
    family: Family,
    effort: Effort,
    method: Method,
    before: Solution,
    after: Solution,
    seconds: float,
    times: list[float],
) -> Tuned:
    losses = np.array(effort.losses)
    solve_seconds = times[0], times[-1]
    return Tuned(method, before, after, losses, family.held_out, seconds, solve_seconds)
