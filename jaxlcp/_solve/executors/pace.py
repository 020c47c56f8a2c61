"""How much work a compiled program takes on before it returns to Python.

Work is counted in matrix entries. Only then do Ctrl-C, the clock and the progress line get a turn.
"""

import math

from ..._linear import BandLayout
from ..._methods import Direct, Shortcut, as_iteration
from ..._operators import Operator
from ..._support.arrays import int32
from ..monitor import Monitor
from ..planning.plan import Stage
from .task import Task

SLICE = 0.6
"""The seconds after which a program should return."""

LONG_SLICE = 3.0
"""As long as it can take to compile the program that resumes a run."""

BAND_STEP = 8
"""What a solve with a band costs, in passes over its entries."""

_RATE = 1e9  # The work that a second is first assumed to get through.
_STEP_OVERHEAD = 2e4  # What starting a step costs.
# Without entries: steps times rows that take about a second, and how far that may cut a window.
_ROWS_BETWEEN_REVIEWS, _SHORTEST_WINDOW = 2**25, 4
_PRODUCTS_IN_A_STEP = 2  # Or one, and as long again for its vectors.


def steps_within(seconds: float, work: float) -> float:
    return max(seconds, 0) * _RATE / work


def step_work(stage: Stage, A: Operator) -> float:
    """Of one step on one problem."""
    method = stage.method
    if isinstance(method, Shortcut):
        return BAND_STEP * A._entries if isinstance(stage.layout, BandLayout) else A.shape[0] ** 2
    if isinstance(method, Direct):
        return method._work(A.shape[0])
    return as_iteration(method)._cost * stage.layout.slowdown * _pass_work(A)


def batch_work(stage: Stage, A: Operator, members: int | None) -> float:
    """Of one step on all members."""
    return step_work(stage, A) * (members or 1) + _STEP_OVERHEAD


def paced(task: Task, monitor: Monitor) -> Task:
    """A caller's product can take any time, and a run only pauses at a review.

    A review changes the rounding of what follows. So the clock has a say only under a time limit.
    """
    A = task.A
    plan = task.plan
    if A._has_entries:
        return task
    window = max(_ROWS_BETWEEN_REVIEWS // A.shape[0], _SHORTEST_WINDOW)
    if monitor.time_limit < math.inf:
        window = min(window, math.ceil(steps_within(SLICE, _pass_work(A))))
    stages = tuple(stage._replace(window=int32(window)) for stage in plan.stages)
    return task._replace(plan=plan._replace(stages=stages))


def _pass_work(A: Operator) -> float:
    return A._entries + _PRODUCTS_IN_A_STEP * A._product_seconds * _RATE
