"""Tuning with no method named: which sweep or cycle to tune, and whether it beats the default.

Counts and a model of their cost decide, so the result does not depend on the machine's load.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._linear import choose
from .._methods import PSOR, AdaptiveSOR, Default, Method
from .._operators import ContactOperator, Operator, SparseOperator
from .._solve.data import Settings
from .._solve.planning.case import ONCE, REPEATED, Case
from .._solve.planning.planner import planned
from .._solve.planning.steps import DEFAULT_CYCLE
from .._solve.planning.traits import Traits
from .._solve.solution import Solution
from . import costs, priors
from .convergence import Convergence
from .descent import DIGITS
from .family import Family, gathered
from .fields import Fields, guarded
from .ragged import Ragged, example_on_host
from .search import Effort

_FEW = 3  # Fewer sweeps than these say nothing of a rate.
_MARGIN = 1.05  # A rival has to be this much cheaper to displace a tuned method.
_REACH = 1.6  # Tuned sweeps are hoped to take this many times less time than adaptive ones.
_WORTH_COMPILING = 0.1  # The share of the cycles that a probe has to save before they are compiled.
_CYCLE_REACH = 1.3  # Tuning is hoped to save this factor on the default's weights.
_CYCLE_COMPILING = 10.0  # With fewer seconds left than these, cycles stay on the host.
_LEAN_ROWS, _LEAN_ENTRIES = 10_000, 5  # From so many rows, of so few entries, memory sets the pace.


class Entrant(NamedTuple):
    """Lower is better, field by field."""

    failures: int
    seconds: float
    method: Method


def first_sweep(A: Operator) -> PSOR:
    is_sparse = isinstance(A, SparseOperator | ContactOperator)
    return PSOR(ordering="multicolour" if is_sparse else "natural")


def cheapest(family: Family, default: Solution, effort: Effort, fields: Fields | None) -> Method:
    """Among tuned cycles, tuned sweeps, the best constant ω and the default, whose run is given.

    With `fields`, it is the sweeps with those fields tuned.
    """
    A = family.example[0]
    if fields is not None:
        return _sweeps(family, A, default, effort, fields, math.inf)[-1].method
    entrants = [_default(family, A, default)]
    has_levels = family.shares_matrix or isinstance(family, Ragged)
    if has_levels and _takes(DEFAULT_CYCLE, family) and Traits(A).may_suit_multigrid:
        entrants += _cycles(family, A, effort, _to_beat(entrants))
    entrants += _sweeps(family, A, default, effort, _fields_for(A), _to_beat(entrants))
    return min(entrants, key=lambda entrant: entrant[:2]).method


def _takes(method: Method, family: Family) -> bool:
    return isinstance(family.example[1].constraints, method._sets)


def _to_beat(entrants: list[Entrant]) -> float:
    return min(math.inf if entrant.failures else entrant.seconds for entrant in entrants)


def _entrant(A: Operator, search: Convergence, handicap: float = 1.0) -> Entrant:
    failures, sweeps, _ = search.score
    seconds = math.inf if failures else handicap * costs.solve_seconds(A, search.method, sweeps)
    return Entrant(failures, seconds, guarded(search.method, True))


def _default(family: Family, A: Operator, solution: Solution) -> Entrant:
    call = ONCE if isinstance(family, Ragged) else REPEATED
    case = Case.of(A, family.example[1], Settings(), call)
    ends = (np.ravel(x)[family.training] for x in gathered((solution._method, solution.iterations)))
    seconds = costs.default_seconds(case.matrix.A, planned(case).plan, *ends)
    return Entrant(family.score(solution).failures, seconds, Default())


def _cycles(family: Family, A: Operator, effort: Effort, to_beat: float) -> list[Entrant]:
    """The default's weights are tuned already. So one member probes them first, on the host."""
    if not family.clock.allows():
        return []
    fields = priors.default_fields(DEFAULT_CYCLE)
    trial = Convergence(example_on_host(family), DEFAULT_CYCLE, fields, effort)
    if trial.score.failures or _entrant(A, trial).seconds > _CYCLE_REACH * to_beat:
        return []
    gains = trial.probe(passes=1) >= _WORTH_COMPILING
    if not (gains or _CYCLE_REACH * _entrant(A, trial).seconds < to_beat):
        return []
    hurried = not family.clock.allows(_CYCLE_COMPILING)
    cycles = trial if hurried else Convergence(family, trial.method, fields, effort)
    cycles.probe()  # From such a start, a descent would add too little for its compiling.
    return [_entrant(A, cycles, _MARGIN)]


def _sweeps(
    family: Family,
    A: Operator,
    default: Solution,
    effort: Effort,
    fields: Fields,
    to_beat: float,
) -> list[Entrant]:
    """The best constant ω, and then the tuned sweeps; nothing if they have no hope."""
    start = _relaxed(family, A, default, to_beat)
    searches = [] if start is None else [Convergence(family, start, fields, effort)]
    for sweeps in searches:
        sweeps.find_relaxation()
        to_beat = min(to_beat, _entrant(A, sweeps).seconds)
    if _flows(family, A, to_beat):
        searches.append(Convergence(family, PSOR(), fields, effort))
        searches[-1].find_relaxation()
    if not searches:
        return []
    sweeps = min(searches, key=lambda sweeps: _entrant(A, sweeps)[:2])
    constant = _entrant(A, sweeps)
    if not constant.failures or to_beat == math.inf:
        sweeps.tune(scalars_first=False)
    return [constant._replace(seconds=_MARGIN * constant.seconds), _entrant(A, sweeps, 1 / _MARGIN)]


def _relaxed(family: Family, A: Operator, default: Solution, to_beat: float) -> PSOR | None:
    """SOR at the ω whose asymptotic rate, ω − 1, matches an adaptive run; None if too slow."""
    start = first_sweep(A)
    adaptive = AdaptiveSOR(ordering=start.ordering)
    adaptive = adaptive if _takes(adaptive, family) else start
    run = default
    hope = costs.affordable_steps(A, adaptive, _REACH * to_beat)
    if np.any(gathered(default._method) != adaptive._code):
        if to_beat < math.inf and not family.clock.allows():
            return None
        limit = math.ceil(hope) if hope < adaptive._limit(family.n) else None
        run = family.solve(adaptive, limit, family.clock.for_a_run())
    failures, sweeps, _ = family.score(run)
    if to_beat < math.inf and (failures or sweeps > hope or not family.clock.allows()):
        return None
    is_plain = adaptive is start or failures or sweeps < _FEW
    omega = 1.0 if is_plain else 1 + math.exp(-DIGITS / sweeps)
    return dataclasses.replace(start, omega=omega)


def _flows(family: Family, A: Operator, to_beat: float) -> bool:
    """Where information flows one way, as in upwinding, natural order can more than pay."""
    if not isinstance(A, SparseOperator) or A._derive(choose).is_symmetric:
        return False
    hope = costs.affordable_steps(A, PSOR(), to_beat)
    if hope < _FEW or not family.clock.allows():
        return False
    run = family.solve(PSOR(), int(min(hope, PSOR()._limit(family.n))), family.clock.remaining)
    return not family.score(run).failures


def _fields_for(A: Operator) -> Fields:
    """Momentum makes a lean sweep half as slow again, which is more than it saves."""
    n = A.shape[0]
    lean = n > _LEAN_ROWS and A._entries <= _LEAN_ENTRIES * n
    return {"omega": "sweep"} if lean else priors.SCHEDULES
