"""The executor for the host: a stage is a Python loop over NumPy arrays."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ..._constraints import Box
from ..._linear import DenseLayout, Layout, OneThread, ProductLayout, Stored
from ..._linear.host import memory
from ..._methods import NAMES
from ..._operators import Operator, assembled
from ..._support.arrays import FALSE, TRUE, Array, int32
from ..._support.norms import norm
from ..loops.iteration_loop import HybridLoop, IterationLoop
from ..loops.stage import Attempt, Outcome
from ..monitor import Monitor
from ..planning.plan import Stage
from ..solution import OPEN, Solution, Status
from ..stopping.criterion import LEEWAY_32, RTOL_32, Criterion
from ..stopping.verdict import Audit
from .task import SoFar, Task

T = TypeVar("T")

# Finding the BLAS takes longer than a tiny solve, and only a large dense one gains by threads.
_ONE_THREAD_FROM, _THREADS_FROM = 90, 1000
_THREADED_DOT = 10_000  # OpenBLAS leaves a product of shorter vectors to one thread anyway.


class HostExecutor(contextlib.ExitStack):
    """For one problem. A matrix is only analysed once a stage has needed it.

    Entries are worked with in float64, and products in the problem's own precision. The solution
    has the problem's dtype.
    """

    def __init__(self, task: Task, monitor: Monitor) -> None:
        super().__init__()
        self.task = task
        self.dtype = task.data.q.dtype
        self.monitor = monitor
        self.stored: dict[Layout, Stored] = {}
        self.enter_context(np.errstate(all="ignore"))
        self.blas = self.enter_context(OneThread())

    def wants(self, stage: Stage, before: SoFar) -> Array:
        plan = self.task.plan
        if isinstance(before, Solution):
            return plan.is_needed(stage.after, before)
        return TRUE if plan.wants(stage.after, before.status, before.iterations) else FALSE

    def run(self, stage: Stage, before: SoFar | None, wanted: Array) -> Outcome:
        outcome = before if isinstance(before, Outcome) else self._set_up(stage, before)
        A, data, _, plan = self.task
        try:
            claim = self.blas.claim if _suffers_from_threads(A, stage) else lambda: None
            claim()
            storage = self._held(stage.layout).storage
            moved = outcome.moved(self.criterion.problem.A, storage)
            self.criterion = self.criterion.on(storage)
            outcome = moved
            stage = stage._replace(method=_in_dtype(stage.method, data.q.dtype))
            later = before is not None
            attempt = Attempt.of(self.criterion, plan, stage, outcome, later, data.z0 is None)
            if storage.is_jitted and isinstance(attempt.loop, IterationLoop):
                attempt = attempt._replace(loop=HybridLoop(*attempt.loop))
            return _run(attempt, self.monitor, claim)
        except MemoryError:  # A verdict that was only to be improved stands.
            is_open = outcome.status in OPEN
            return outcome._replace(status=int32(Status.OUT_OF_MEMORY)) if is_open else outcome

    def solution(self, last: SoFar) -> Solution:
        if isinstance(last, Solution):  # No stage has run.
            return last
        solution = last.solution(self.criterion)
        if solution.z.dtype == self.dtype:
            return solution
        try:
            solution = _rounded(self.task, self._held(self.plain_layout), solution)
        except MemoryError:
            solution = solution._with_status(Status.OUT_OF_MEMORY)
        return _in_dtype(solution, self.dtype)

    def _set_up(self, first: Stage, earlier: Solution | None) -> Outcome:
        memory.reserve_for_blas()
        A, data, tolerance, plan = self.task
        A = A if first.layout.suits(A) else A._derive(assembled)
        dtype = np.dtype(np.float64) if A._has_entries else self.dtype
        if dtype != self.dtype and tolerance.is_lenient:  # The data is no better than its rounding.
            tolerance = tolerance._replace(default=RTOL_32)
        data = data if earlier is None else data._replace(z0=earlier.z)
        data, tolerance, earlier = _in_dtype((data, tolerance, earlier), dtype)
        box = data.constraints
        if isinstance(box, Box) and box.upper is not None and np.all(box.upper == np.inf):
            data = data._replace(constraints=Box(box.lower))  # That bound would double some work.
        self.task = Task(A, data, tolerance, plan)
        self.usage = data.usage
        self.plain_layout = DenseLayout() if first.layout == DenseLayout() else ProductLayout()
        problem, z0 = data.arranged(self._held(first.layout), A._component_labels(host=True))
        self.criterion = Criterion.of(problem, tolerance)
        return Outcome.start(self.criterion, plan, first, z0, earlier)

    def _held(self, layout: Layout) -> Stored:
        if layout not in self.stored:
            self.stored[layout] = layout.on_host(self.task.A, self.usage)
        return self.stored[layout]


def _suffers_from_threads(A: Operator, stage: Stage) -> bool:
    if memory.counts_addresses():  # Each thread would want a buffer of its own.
        return True
    if isinstance(stage.layout, DenseLayout):
        return _ONE_THREAD_FROM <= A.shape[0] <= _THREADS_FROM
    if A._is_on_host:  # The caller's product may gain by them.
        return False
    return A.shape[0] > _THREADED_DOT


def _run(attempt: Attempt, monitor: Monitor, claim: Callable[[], None]) -> Outcome:
    problem = attempt.loop.criterion.problem
    earlier = attempt.earlier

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


def _rounded(task: Task, stored: Stored, solution: Solution) -> Solution:
    """The solution with z in float32.

    A tolerance that the caller named has to survive the rounding. And where float32 cannot resolve
    the load, the rounding of A has made it another problem, whose solution is no answer.
    """
    A, data, tolerance, _ = task
    z = np.asarray(solution.z, np.float32)
    problem, _ = data.arranged(stored, A._component_labels(host=True))
    criterion = Criterion.of(problem, tolerance._replace(leeway=LEEWAY_32))
    w = problem.affine(z)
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
