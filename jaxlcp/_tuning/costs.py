"""What a solve costs, in nominal seconds. Only ratios between these figures decide anything.

A clock would be more exact on a quiet machine, and arbitrary on a busy one. The constants are those
of a CPU, where the model is usually right to within a factor of two.
"""

import numpy as np

from .._linear import BandLayout, Layout, MultilevelLayout, SplitLayout
from .._methods import PSOR, AdaptiveSOR, Direct, Method, Schedule, Shortcut
from .._operators import ContactOperator, Operator, SparseOperator
from .._solve.executors.pace import BAND_STEP
from .._solve.planning.plan import Plan, Stage
from .._solve.planning.traits import HOST_ROW, Traits

_CALL, _ROW = 4e-4, 4e-8  # What every solve spends on its checks, its start and its verdict.
_STEP = 2e-6  # Starting a compiled sweep.
_GROUPS = 3e-5  # Starting each of the groups of a sweep on contacts.
_ENTRY = 1e-9  # One entry of a matrix, in a sweep or in a dense step.
_VECTORISED = 0.25  # The share of that for two colours, which as a rule lie on diagonals.
_CYCLE = 33  # The sweeps that take as long as a cycle.
_SCHEDULED, _MOMENTUM, _ADAPTING = 1.2, 1.25, 1.35  # What each makes of the time of an SOR sweep.
_HOST_STEP = 3e-4  # Starting a Newton step on the host.
_NEWTON_STEPS = 30  # Any more iterations of a solve that ends with these were cheap ones before.


def solve_seconds(A: Operator, method: Method, iterations: float) -> float:
    """For a sweep or a cycle."""
    return _overhead(A) + iterations * step_seconds(A, method)


def step_seconds(A: Operator, method: Method) -> float:
    seconds = _pass_seconds(A, method._layout)
    if isinstance(method, PSOR):
        seconds *= _ADAPTING if isinstance(method, AdaptiveSOR) else 1
        seconds *= _SCHEDULED if isinstance(method.omega, Schedule) else 1
        seconds *= 1 if method.momentum is None and method.extrapolation is None else _MOMENTUM
    return seconds


def affordable_steps(A: Operator, method: Method, seconds: float) -> float:
    return max(seconds - _overhead(A), 0) / step_seconds(A, method)


def default_seconds(A: Operator, plan: Plan, methods: np.ndarray, iterations: np.ndarray) -> float:
    """The mean over solves that followed this plan, and ended with the methods of these codes."""
    stages = [stage for stage in (plan.shortcut, *plan.stages) if stage]
    by_code = {stage.method._code: stage for stage in reversed(stages)}
    ends = zip(np.ravel(methods).tolist(), np.ravel(iterations).tolist(), strict=True)
    seconds = [_stage_seconds(A, by_code.get(code, stages[-1]), count) for code, count in ends]
    return _overhead(A) + float(np.mean(seconds))


def _stage_seconds(A: Operator, stage: Stage, iterations: int) -> float:
    method = stage.method
    n = A.shape[0]
    if isinstance(stage.layout, BandLayout):
        return iterations * BAND_STEP * A._entries * _ENTRY
    if isinstance(method, Shortcut):
        return iterations * n * n * _VECTORISED * _ENTRY
    if not isinstance(method, Direct):
        return iterations * step_seconds(A, method)
    if not (traits := Traits(A)).sparse or traits.goes_dense:
        return iterations * method._work(n) * _ENTRY
    return min(iterations, _NEWTON_STEPS) * (traits.factor_seconds + _HOST_STEP + HOST_ROW * n)


def _overhead(A: Operator) -> float:
    return _CALL + _ROW * A.shape[0]


def _pass_seconds(A: Operator, layout: Layout) -> float:
    if isinstance(layout, MultilevelLayout):
        return _CYCLE * _pass_seconds(A, layout.fine)
    if isinstance(A, ContactOperator):
        return _GROUPS + A._entries * _ENTRY
    if not (isinstance(A, SparseOperator) and isinstance(layout, SplitLayout)):
        return _STEP + A._entries * _ENTRY
    share = _VECTORISED if len(A._pattern.colouring.sizes) <= 2 else 1
    return layout.slowdown * (_STEP + share * A._entries * _ENTRY)
