"""The host executor: stages as Python loops over NumPy arrays, in float64."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ..._constraints import Box, as_box
from ..._linear import DenseLayout, Layout, OneThread, ProductLayout, Stored
from ..._linear.host import memory
from ..._methods import NAMES
from ..._operators import Operator, assembled
from ..._support.arrays import int32
from ..._support.norms import norm
from ..data import Data
from ..loops.stage import Attempt, Outcome
from ..monitor import Monitor
from ..planning.plan import Plan, Stage
from ..solution import OPEN, Solution, Status
from ..stopping.criterion import LEEWAY_32, RTOL_32, Criterion, Tolerance
from ..stopping.verdict import Audit
from .unstarted import unstarted

T = TypeVar("T")

# Finding the BLAS takes longer than a tiny solve, and only a large dense one gains by threads.
_ONE_THREAD_FROM, _THREADS_FROM = 90, 1000
_THREADED_DOT = 10_000  # OpenBLAS leaves a product of shorter vectors to one thread anyway.


def solve_on_host(
    A: Operator,
    data: Data,
    tolerance: Tolerance,
    plan: Plan,
    earlier: Solution | None,
    monitor: Monitor,
) -> Solution:
    """The host's stages for one problem, with the result in the problem's own dtype."""
    dtype, stages = data.q.dtype, plan.part(host=True)
    if earlier is not None:
        wanted = [plan.wants(stage, earlier._status, earlier.iterations) for stage in stages]
        if not any(wanted):
            return earlier
        stages, data = stages[np.argmax(wanted) :], data._replace(z0=earlier.z)
    plan = plan._replace(stages=stages)
    if not A._has_entries:
        return _without_entries(A, data, tolerance, plan, earlier, monitor)
    if dtype == np.float32 and tolerance.is_lenient:  # The data is no better than its rounding.
        tolerance = tolerance._replace(default=RTOL_32)
    data, tolerance, earlier = _in_dtype((data, tolerance, earlier), np.float64)
    box = as_box(data.constraints)
    if box.upper is not None and np.all(box.upper == np.inf):  # It would double some work.
        data = data._replace(constraints=Box(box.lower))
    dense, usage = isinstance(plan.stages[0].layout, DenseLayout), data.usage
    hold = functools.cache(lambda layout: layout.on_host(A, usage))

    with np.errstate(all="ignore"), OneThread() as blas:
        try:
            memory.reserve_for_blas()
            solution = _in_turn(A, hold, data, tolerance, plan, earlier, monitor, blas)
        except MemoryError:
            solution = _out_of_memory(A, data, plan, earlier)
        if dtype == np.float32:
            try:
                stored = hold(DenseLayout() if dense else ProductLayout())
                solution = _rounded(A, stored, data, tolerance, solution)
            except MemoryError:
                solution = solution._with_status(Status.OUT_OF_MEMORY)
    return solution if dtype == np.float64 else _in_dtype(solution, dtype)


def _without_entries(
    A: Operator,
    data: Data,
    tolerance: Tolerance,
    plan: Plan,
    earlier: Solution | None,
    monitor: Monitor,
) -> Solution:
    """Products are in the problem's own precision. Dense stages get the entries from n of them."""
    dense = tuple(stage for stage in plan.stages if isinstance(stage.layout, DenseLayout))
    if iterations := plan.stages[: len(plan.stages) - len(dense)]:
        data, tolerance = _in_dtype((data, tolerance), data.q.dtype)
        own, stored = plan._replace(stages=iterations), ProductLayout().on_host(A, data.usage)
        with np.errstate(all="ignore"), OneThread() as blas:
            earlier = _in_turn(A, lambda _: stored, data, tolerance, own, earlier, monitor, blas)
    assert earlier is not None
    if not any(plan.wants(stage, earlier._status, earlier.iterations) for stage in dense):
        return earlier
    if monitor.remaining <= 0:
        return earlier._timed_out()
    return solve_on_host(
        A._derive(assembled), data, tolerance, plan._replace(stages=dense), earlier, monitor
    )


def _in_turn(
    A: Operator,
    hold: Callable[[Layout], Stored],
    data: Data,
    tolerance: Tolerance,
    plan: Plan,
    earlier: Solution | None,
    monitor: Monitor,
    blas: OneThread,
) -> Solution:
    """A stage's matrix is only analysed once the problem has needed it."""
    problem, z0 = data.arranged(hold(plan.stages[0].layout), A._component_labels(host=True))
    criterion, later = Criterion.of(problem, tolerance), earlier is not None
    outcome = Outcome.start(criterion, plan, z0, earlier)
    for stage in plan.stages:
        if later and not plan.wants(stage, outcome.status, outcome.iterations):
            continue
        if later and monitor.remaining <= 0:
            return outcome.solution(criterion)._timed_out()
        try:
            claim = blas.claim if _suffers_from_threads(A, stage) else lambda: None
            claim()
            storage = hold(stage.layout).storage
            outcome, criterion = outcome.moved(criterion.problem.A, storage), criterion.on(storage)
            stage = stage._replace(method=_in_dtype(stage.method, data.q.dtype))
            attempt = Attempt.of(criterion, plan, stage, outcome, later, z0 is None)
            outcome = _run(attempt, monitor, claim)
        except MemoryError:  # A verdict that was only to be improved stands.
            if outcome.status in OPEN:
                outcome = outcome._replace(status=int32(Status.OUT_OF_MEMORY))
        later = True
    return outcome.solution(criterion)


def _suffers_from_threads(A: Operator, stage: Stage) -> bool:
    if memory.counts_addresses():  # Each thread would want a buffer of its own.
        return True
    if isinstance(stage.layout, DenseLayout):
        return _ONE_THREAD_FROM <= A.shape[0] <= _THREADS_FROM
    if A._is_on_host:  # The caller's product may gain by them.
        return False
    return A.shape[0] > _THREADED_DOT


def _run(attempt: Attempt, monitor: Monitor, claim: Callable[[], None]) -> Outcome:
    problem, earlier = attempt.loop.criterion.problem, attempt.earlier

    def figures() -> tuple[str, int, float]:
        residual = float(norm(problem.residual(result.z, result.w)))
        return NAMES[attempt.stage.method._code], int(earlier.iterations + result.k), residual

    run, result = attempt.advance(None, until=int32(monitor.remaining > 0))
    while result.paused and monitor.remaining > 0:
        claim()
        run, result = attempt.advance(run, until=result.k + 1)
        monitor.report(figures)
    outcome = attempt.conclude(result)
    if earlier.status in OPEN:
        return outcome
    if outcome.status != Status.CONVERGED:  # It was only to be improved.
        return earlier
    polished = earlier.status == Status.CONVERGED
    return outcome._replace(method=earlier.method) if polished else outcome


def _out_of_memory(A: Operator, data: Data, plan: Plan, earlier: Solution | None) -> Solution:
    """What there is to show where not even the matrix could be held."""
    if earlier is not None:
        return earlier._with_status(Status.OUT_OF_MEMORY) if earlier.status in OPEN else earlier
    return unstarted(A, data, plan, Status.OUT_OF_MEMORY)


def _rounded(
    A: Operator, stored: Stored, data: Data, tolerance: Tolerance, solution: Solution
) -> Solution:
    """The solution with z in float32.

    A tolerance that the caller named has to survive the rounding. And where float32 cannot resolve
    the load, the rounding of A has made it another problem, whose solution is no answer.
    """
    z = np.asarray(solution.z, np.float32)
    problem, _ = data.arranged(stored, A._component_labels(host=True))
    criterion, w = Criterion.of(problem, tolerance._replace(leeway=LEEWAY_32)), problem.affine(z)
    errors = criterion.errors(z, w)
    holds = np.isfinite(w.astype(np.float32)).all()
    holds &= tolerance.is_lenient or criterion.met(errors)
    if not criterion.met_absolutely(errors):
        holds &= Audit.of(criterion, z, w, np.asarray(True), drift=LEEWAY_32).is_resolved().all()
    if solution.converged and not holds:
        solution = solution._with_status(Status.STALLED)
    return solution._replace(z=z, w=w, residual=norm(problem.residual(z, w)))


def _in_dtype(tree: T, dtype: np.dtype | type) -> T:
    def convert(leaf: object) -> object:
        array = np.asarray(leaf)
        return (array.astype(dtype, copy=False) if array.dtype.kind == "f" else array)[()]

    return jax.tree.map(convert, tree)
