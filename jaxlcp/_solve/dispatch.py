"""From checked arguments to a solution: what the call aims at, its plan, and its executor."""

from .._operators import Operator
from .._support.arrays import is_in_host_memory, is_readable, is_staging
from .eager import solve_eagerly
from .inputs import Data, Settings
from .monitor import Monitor
from .plan import Aim
from .planner import plan_for, weakness
from .solution import Solution
from .traced import solve_traced
from .traits import Traits


def aim_of(A: Operator, data: Data, settings: Settings) -> Aim:
    if not is_readable(A, data, settings) or is_staging():
        return Aim.CALLBACK if settings.host_callback else Aim.PURE
    once = not settings.prepared and data.members is None
    return Aim.SOONEST if once and is_in_host_memory(A, data, settings) else Aim.WARM


def dispatch(A: Operator, data: Data, settings: Settings, aim: Aim, monitor: Monitor) -> Solution:
    plan = plan_for(traits := Traits(A), data, settings, aim)
    if aim in (Aim.SOONEST, Aim.WARM):
        return solve_eagerly(A, data, settings.tolerance, plan, monitor)
    if aim is Aim.PURE:
        monitor.weakness = weakness(traits, plan)
    return solve_traced(A, data, settings.tolerance, plan)
