"""From checked arguments to a solution: the plan for the case, and where that runs."""

import jax

from .._methods import Direct
from .executors.driver import solve_eagerly
from .executors.program import solve_traced
from .executors.task import Task
from .monitor import Monitor
from .planning.case import REPEATED, Case
from .planning.planner import Planned, planned
from .solution import Solution


def dispatch(case: Case, monitor: Monitor) -> Solution:
    found = _remembered(case) if case.call == REPEATED else _typed(case)
    monitor.note(case, found)
    task = Task(case.matrix.A, case.data, case.settings.tolerance, found.plan)
    return solve_traced(task) if case.call.traced else solve_eagerly(task, monitor)


def _typed(case: Case) -> Planned:
    found = planned(case)
    return found._replace(plan=found.plan.typed(case.data.q.dtype))


def _remembered(case: Case) -> Planned:
    """A prepared operator keeps its plans, for calls that differ only in their numbers."""
    _, data, settings, _ = case
    kind = jax.tree.structure(settings), settings.max_iterations  # A structure's hash lacks that.
    key = kind, data.q.dtype, data.z0 is None, data.constraints.kind, data.has_few_bounds
    key += (case.platform.name,)
    known = case.matrix.A._derived
    if (found := known.get(key)) is None:
        found = known[key] = _typed(case)
    if settings.method is None or isinstance(settings.method, Direct):  # It has no numbers.
        return found
    first, *others = found.plan.stages
    stages = first._replace(method=settings.method), *others
    return found._replace(plan=found.plan._replace(stages=stages))
