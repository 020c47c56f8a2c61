"""A solve outside transformations: each stage is compiled once it is needed, and runs in slices."""

import functools
import math
import time
from typing import NamedTuple

import jax
import numpy as np

from ..._linear import BandLayout, DenseLayout, Stored
from ..._methods import Direct, as_iteration
from ..._operators import Operator
from ..._support.arrays import TRUE, Array, int32
from ..._support.batching import in_chunks
from ..._support.control import select, when
from ..._support.interrupts import held
from ..._support.programs import jit
from ..._support.pytree import stack
from ..data import UNLIMITED, Data
from ..loops.shortcut import take_shortcut
from ..loops.stage import Attempt, Outcome, Run
from ..monitor import Monitor
from ..planning.plan import Plan, Stage, chunk_size
from ..solution import Solution, Status
from ..stopping.criterion import Criterion, Tolerance
from .groups import GroupRun, in_groups
from .host import solve_on_host
from .unstarted import unstarted

_SLICE = 0.6  # The seconds of work after which a program returns to Python.
_LONG_SLICE = 3.0  # As long as it can take to compile the program that resumes a run.
_RATE = 1e9  # The matrix entries that a second is first assumed to get through.
BAND_STEP = 8  # What a solve with a band costs, in passes over its entries.
_STEP_OVERHEAD = 2e4  # What starting a step costs, in matrix entries.
# Without a matrix: steps times rows that take about a second, and how far that may cut a window.
_ROWS_BETWEEN_REVIEWS, _SHORTEST_WINDOW = 2**25, 4
_PRODUCTS_IN_A_STEP = 2  # Or one, and as long again for its vectors.


class _Task(NamedTuple):
    """A problem with a plan of one part. `run` is where it paused, to go on `until` a step."""

    plan: Plan
    stored: Stored
    labels: Array | None
    tolerance: Tolerance
    data: Data
    earlier: Solution | None
    run: Run | None = None
    until: Array | None = None


def solve_eagerly(
    A: Operator, data: Data, tolerance: Tolerance, plan: Plan, monitor: Monitor
) -> Solution:
    """Factorisations for which the device has no room go to the host's leaner solvers."""
    solution = None
    if not A._has_entries:
        plan = _paced(A, plan, monitor)
    call = _Call(A, tolerance, plan, monitor)
    try:
        if plan.shortcut is not None and monitor.remaining > 0:
            solution = call.by_shortcut(data)
            if not np.asarray(solution._status).any():
                return solution
            solution = None if data.members is None else solution
        for stage in plan.part(host=False):
            if solution is not None and not _is_wanted(plan, stage, solution):
                break
            if solution is not None and monitor.remaining <= 0:
                return solution._timed_out()
            solution = call.by_stage(stage, data, solution)
            if not np.asarray(solution._status).any():
                return solution
    except jax.errors.JaxRuntimeError as error:
        movable = all(
            isinstance(s.method, Direct) or s.layout == DenseLayout() for s in plan.stages
        )
        if not movable or "RESOURCE_EXHAUSTED" not in str(error):
            raise
        plan = plan._replace(stages=tuple(stage._replace(host=True) for stage in plan.stages))
    if solution and not any(_is_wanted(plan, stage, solution) for stage in plan.part(host=True)):
        return solution
    if data.members is None:
        return solve_on_host(A, data, tolerance, plan, solution, monitor)
    earlier, data = jax.device_get((solution, data))

    def member(i: int) -> Solution:
        own = jax.tree.map(lambda leaf: leaf[i], earlier)
        return solve_on_host(A, data.member(i), tolerance, plan, own, monitor)

    return stack(map(member, range(data.members or 0)))


def _paced(A: Operator, plan: Plan, monitor: Monitor) -> Plan:
    """A product can take any time, and a run only pauses at a review.

    A review changes the rounding of what follows. So the clock has a say only under a time limit.
    """
    window = max(_ROWS_BETWEEN_REVIEWS // A.shape[0], _SHORTEST_WINDOW)
    if monitor.time_limit < math.inf:
        window = min(window, math.ceil(_SLICE * _RATE / _pass_work(A)))
    return plan._replace(stages=tuple(s._replace(window=int32(window)) for s in plan.stages))


def _pass_work(A: Operator) -> float:
    """The products of a plain step, in matrix entries."""
    seconds = _PRODUCTS_IN_A_STEP * A._product_seconds
    return A._entries + seconds * _RATE


class _Call(NamedTuple):
    """What all the stages and groups of one solve have in common."""

    A: Operator
    tolerance: Tolerance
    plan: Plan
    monitor: Monitor

    def by_shortcut(self, data: Data) -> Solution:
        """It cannot be resumed, so a group of members gets one slice."""
        A, tolerance, plan, monitor = self
        stage, n = plan.shortcut, A.shape[0]
        assert stage is not None
        held_as, labels = stage.layout.compiled(A, data.q.dtype), A._component_labels(host=False)
        work = BAND_STEP * A._entries if isinstance(stage.layout, BandLayout) else n * n

        def run(data: Data, _: Solution | None) -> Solution:
            steps = math.ceil(min(_SLICE, max(monitor.remaining, 0)) * _RATE / work)
            limited = stage._replace(limit=int32(min(steps, int(stage.limit))))
            only = plan._replace(stages=(), shortcut=limited)
            task = _Task(only, held_as, labels, tolerance, data, None)
            with held():
                return _slice(chunk_size(stage, n), task)[0]

        return self._in_groups(run, work * int(stage.limit), data, None)

    def by_stage(self, stage: Stage, data: Data, earlier: Solution | None) -> Solution:
        """A direct method cannot pause within a step, so all members of a group have to take it."""
        if not isinstance(stage.method, Direct):
            return _in_slices(self, stage, data, earlier)

        def run(group: Data, before: Solution | None) -> Solution:
            if before is not None and not _is_wanted(self.plan, stage, before):
                return before
            return _in_slices(self, stage, group, before)

        return self._in_groups(run, stage.method._work(self.A.shape[0]), data, earlier)

    def _in_groups(
        self, run: GroupRun, work: float, data: Data, earlier: Solution | None
    ) -> Solution:
        """As many members at a time as can do this much `work` within a slice."""
        return in_groups(run, self._too_late, data, earlier, _SLICE * _RATE / work, self.monitor)

    def _too_late(self, data: Data, earlier: Solution | None) -> Solution:
        if earlier is None:
            return unstarted(self.A, data, self.plan, Status.TIME_LIMIT)
        return earlier._timed_out()


def _is_wanted(plan: Plan, stage: Stage, solution: Solution) -> bool:
    status, iterations = np.asarray(solution._status), np.asarray(solution.iterations)
    return bool(plan.wants(stage, status, iterations).any())


def _in_slices(call: _Call, stage: Stage, data: Data, earlier: Solution | None) -> Solution:
    """Between slices Ctrl-C, the clock and the progress line get their turn.

    Most solves end within the first, and then the program that resumes a run is never compiled.
    """
    A, tolerance, plan, monitor = call
    method, n, dtype = stage.method, A.shape[0], data.q.dtype
    if isinstance(method, Direct):
        work = method._work(n)
    else:  # Keeping the best iterate costs time, so a plain sweep does so only against a clock.
        work = as_iteration(method)._cost * stage.layout.slowdown * _pass_work(A)
        if stage.patience is None and monitor.time_limit < math.inf:
            stage = stage._replace(patience=int32(UNLIMITED))
    work = work * (data.members or 1) + _STEP_OVERHEAD
    # The time of a product was measured, and which program is compiled should not depend on that.
    one_program = monitor.one_program or not A._has_entries
    first = _LONG_SLICE if one_program else _SLICE
    steps = min(first, max(monitor.remaining, 0)) * _RATE / work
    # The program of a brief run need not hand back its state.
    brief = stage.limit * work < _SLICE * _RATE and not one_program

    plan, chunk = plan._replace(stages=(stage,), shortcut=None), chunk_size(stage, n)
    held_as, labels = stage.layout.compiled(A, dtype), A._component_labels(host=False)
    task, until = _Task(plan, held_as, labels, tolerance, data, earlier), 0
    while True:
        until = min(until + max(int(steps), monitor.remaining > 0), UNLIMITED)
        with held():
            started = time.perf_counter()
            pause = None if brief and monitor.remaining > 0 else np.asarray(until, np.int32)
            solution, run = _slice(chunk, task._replace(until=pause))
            status = np.asarray(solution._status)
        paused = pause is not None and (status == Status.TIME_LIMIT.value).any()
        monitor.report(solution._figures)
        if not paused or monitor.remaining <= 0:
            return solution
        # A slice that included compiling makes the next one short, but no later one.
        pace = max(steps, 1) / (time.perf_counter() - started)
        task, steps = task._replace(run=run), min(_SLICE, monitor.remaining) * pace


@functools.partial(jit, static_argnums=0)
def _slice(chunk: int | None, task: _Task) -> tuple[Solution, Run | None]:
    if task.data.members is None:
        return _advance(task)
    axes = (None,) * len(task)
    axes = _Task._make(axes)._replace(data=task.data.batch_axes, earlier=0, run=0)
    return jax.vmap(in_chunks(_advance, chunk) if chunk else _advance, (axes,))(task)


def _advance(task: _Task) -> tuple[Solution, Run | None]:
    """A chunk of a batch that a stage has nothing to do for is passed over."""
    plan, earlier = task.plan, task.earlier
    if plan.shortcut is not None:
        return take_shortcut(*task[:5]), None
    if earlier is None:
        return _run_stage(task, TRUE)
    wanted = plan.wants(plan.stages[0], earlier._status, earlier.iterations)
    if task.until is None:
        return when(wanted, lambda: _run_stage(task, wanted)[0], earlier), None
    solution, run = _run_stage(task, wanted)
    return select(wanted, solution, earlier), run


def _run_stage(task: _Task, wanted: Array) -> tuple[Solution, Run | None]:
    plan, stored, labels, tolerance, data, earlier, run, until = task
    (stage,), data = plan.stages, data if earlier is None else data._replace(z0=earlier.z)
    problem, z0 = data.arranged(stored, labels)
    criterion = Criterion.of(problem, tolerance)
    start = Outcome.start(criterion, plan, z0, earlier)
    attempt = Attempt.of(criterion, plan, stage, start, earlier is not None, z0 is None, wanted)
    run, result = attempt.advance(run, until)
    solution = attempt.conclude(result).solution(criterion)
    return solution, None if until is None else run
