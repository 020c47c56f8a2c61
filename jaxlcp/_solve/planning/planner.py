"""From the tables to the plan for one case."""

from typing import NamedTuple

from ..._linear import KrylovLayout
from ..._methods import Lemke
from ..data import UNLIMITED
from . import friction, table
from .case import Case
from .plan import Plan
from .rows import Row, first_that_fits, stages_of
from .steps import hand_over

_SLOW_BAND = 1e8  # From this n·width² on, the host's factorisations are many times as fast.


class Planned(NamedTuple):
    """A plan, and the rows that it came from."""

    plan: Plan
    row: Row
    shortcut: Row | None


def planned(case: Case) -> Planned:
    settings = case.settings
    named = settings.method is not None
    row = first_that_fits(table.NAMED if named else table.DEFAULT, case)
    assert row is not None
    stages = stages_of(row.steps(case.call), case)
    has_entries = row in table.WITH_ENTRIES
    may_cut_short = has_entries and settings.max_iterations != 0
    shortcut = first_that_fits(table.SHORTCUTS, case) if may_cut_short else None
    first = stages_of(shortcut.steps(case.call), case) if shortcut else []
    hands_over = case.call.may_call_back and row.before_callback is not None
    terms = friction.hand_over if row in friction.FRICTION else hand_over
    after, later_iterations = terms(case) if hands_over else ((), 0)

    budget = settings.max_iterations
    if budget is None:
        budget = min(sum(int(s.limit) for s in first + stages) + later_iterations, UNLIMITED)
    elif named:
        stages = [stage._replace(limit=budget) for stage in stages]
    plan = Plan(
        stages=tuple(stages),
        budget=budget,
        shortcut=first[0] if first else None,
        history=budget + 1 if settings.history else None,
        named=named,
        certifies=has_entries or any(isinstance(stage.method, Lemke) for stage in stages),
        checked=not case.call.traced,
        hand_over=after,
    )
    if plan.compiled:  # To ask for the platform starts JAX's devices, which the host does without.
        plan = plan._replace(platform=case.platform)
    return Planned(plan, row, shortcut)


def weakness(case: Case, found: Planned) -> str | None:
    """Why a pure program would fare much worse than the host's solvers, if that can be told."""
    if not (case.call.is_pure and found.row.needs_factors):
        return None
    if isinstance(found.plan.stages[-1].layout, KrylovLayout):
        lack = "has only Krylov iterations for it, which are slow and may fail"
    elif case.n * case.matrix.bandwidth**2 > _SLOW_BAND:
        lack = "can only factorise its wide band"
    else:
        return None
    return (
        f"this matrix needs a sparse factorisation, and a pure XLA program {lack}. "
        "Pass host_callback=True for the solvers of an eager call."
    )
