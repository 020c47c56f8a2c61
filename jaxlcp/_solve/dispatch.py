"""From checked arguments to a solution: what the call aims at, its plan, and its executor."""

import jax

from .._operators import Operator
from .._support.arrays import is_in_host_memory, is_readable, is_staging
from .data import Data, Settings
from .executors.eager import solve_eagerly
from .executors.traced import solve_traced
from .monitor import Monitor
from .planning.plan import Aim, Plan
from .planning.planner import plan_for, weakness
from .planning.traits import Traits
from .solution import Solution


def aim_of(A: Operator, data: Data, settings: Settings) -> Aim:
    if not is_readable(A, data, settings) or is_staging():
        return Aim.CALLBACK if settings.host_callback else Aim.PURE
    once = (not settings.prepared or not A._has_entries) and data.members is None
    return Aim.SOONEST if once and is_in_host_memory(A, data, settings) else Aim.WARM


def dispatch(A: Operator, data: Data, settings: Settings, aim: Aim, monitor: Monitor) -> Solution:
    plan = _plan(A, data, settings, aim)
    if aim.is_eager:
        return solve_eagerly(A, data, settings.tolerance, plan, monitor)
    if aim is Aim.PURE:
        monitor.weakness = weakness(Traits(A), plan)
    return solve_traced(A, data, settings.tolerance, plan)


def _plan(A: Operator, data: Data, settings: Settings, aim: Aim) -> Plan:
    """A prepared operator keeps it, for calls that differ only in their numbers."""
    dtype, method = data.q.dtype, settings.method
    if aim is not Aim.WARM:
        return plan_for(Traits(A), data, settings, aim).typed(dtype)
    kind = jax.tree.structure(settings), settings.max_iterations  # A structure's hash lacks that.
    key = kind, dtype, data.z0 is None, data.has_few_bounds
    if (plan := A._derived.get(key)) is None:
        plan = A._derived[key] = plan_for(Traits(A), data, settings, aim).typed(dtype)
    if method is None:
        return plan
    return plan._replace(stages=(plan.stages[0]._replace(method=method), *plan.stages[1:]))
