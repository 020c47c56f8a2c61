"""The executor for the compiled stages of an eager solve. Each is compiled once it is needed."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from ..._linear import DenseLayout
from ..._methods import Direct, Shortcut
from ..._support.arrays import Array, int32
from ..._support.interrupts import held
from ..._support.stopwatch import Stopwatch
from ..data import UNLIMITED, Data
from ..monitor import Monitor
from ..planning.plan import Plan, Stage
from ..solution import Solution, Status
from . import pace
from .chunks import chunk_size, own_entries, retried_together
from .groups import GroupRun, in_groups, on_unfinished
from .resumable import Slice, run_slice
from .task import Task
from .unstarted import unstarted


class NoRoom(Exception):
    """The device has no memory for a stage that the host could run too."""

    def __init__(self, earlier: Solution | None) -> None:
        self.earlier = earlier


class SlicedExecutor(NamedTuple):
    """It runs a stage in slices of time, and a large batch in groups of members."""

    task: Task
    monitor: Monitor

    def wants(self, stage: Stage, before: Solution) -> Array:
        return self.task.plan.is_needed(stage.after, before)

    def run(self, stage: Stage, before: Solution | None, wanted: Array) -> Solution | None:
        try:
            if isinstance(stage.method, Shortcut):
                return self._shortcut(stage)
            if before is not None and self.task.plan.platform.gathers:
                return self._on_unfinished(stage, before)
            return self._stage(stage, self.task.data, before)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error) and all(map(_can_move, self.task.plan.stages)):
                raise NoRoom(before) from error
            raise

    def solution(self, last: Solution) -> Solution:
        return last

    def _shortcut(self, stage: Stage) -> Solution | None:
        """It cannot be resumed, so each group gets one slice."""
        A, data, _, plan = self.task
        if self.monitor.remaining <= 0:
            return None
        work = pace.step_work(stage, A)

        def run(group: Data, _: Solution | None) -> Solution:
            steps = math.ceil(pace.steps_within(min(pace.SLICE, self.monitor.remaining), work))
            limited = stage._replace(limit=int32(min(steps, int(stage.limit))))
            only = self._slice(plan._replace(stages=(), shortcut=limited), stage, group, None)
            with held():
                return run_slice(chunk_size(stage, A.shape[0]), only)[0]

        most = pace.steps_within(pace.SLICE, work * int(stage.limit))
        solution = self._in_groups(run, most, data, None)
        has_failed = data.members is None and solution._has_failures
        return None if has_failed else solution

    def _on_unfinished(self, stage: Stage, before: Solution) -> Solution:
        A, data, _, plan = self.task
        wanted = plan.wants(stage.after, *jax.device_get((before._status, before.iterations)))
        size = plan.platform.group(own_entries(stage, A.shape[0]), wanted.size)
        run = functools.partial(self._stage, stage)
        return on_unfinished(run, data, before, np.asarray(wanted), size)

    def _stage(self, stage: Stage, data: Data, earlier: Solution | None) -> Solution:
        """A direct method cannot pause within a step, so a group must not be too large for one."""
        if not isinstance(stage.method, Direct):
            return self._in_slices(stage, data, earlier)

        def run(group: Data, before: Solution | None) -> Solution:
            if before is not None and not self.wants(stage, before):
                return before
            return self._in_slices(stage, group, before)

        A = self.task.A
        most = pace.steps_within(pace.SLICE, pace.step_work(stage, A))
        if earlier is not None:
            most = min(most, retried_together(A.shape[0]))
        return self._in_groups(run, most, data, earlier)

    def _in_groups(
        self, run: GroupRun, most: float, data: Data, earlier: Solution | None
    ) -> Solution:
        def too_late(group: Data, before: Solution | None) -> Solution:
            if before is None:
                return unstarted(self.task._replace(data=group), Status.TIME_LIMIT)
            return before._timed_out()

        most *= self.task.plan.platform.speed
        return in_groups(run, too_late, data, earlier, most, self.monitor)

    def _in_slices(self, stage: Stage, data: Data, earlier: Solution | None) -> Solution:
        """Most runs end within the first, and then the program that resumes is never compiled."""
        A = self.task.A
        monitor = self.monitor
        # Keeping the best iterate costs time, so a plain sweep does so only against a clock.
        is_plain = stage.patience is None and not isinstance(stage.method, Direct)
        if is_plain and monitor.time_limit < math.inf:
            stage = stage._replace(patience=int32(UNLIMITED))
        work = pace.batch_work(stage, A, data.members)
        # The time of a product was measured, and the choice of a program must not depend on that.
        one_program = monitor.one_program or not A._has_entries
        first = pace.LONG_SLICE if one_program else pace.SLICE
        steps = pace.steps_within(min(first, monitor.remaining), work)
        # The program of a brief run need not hand back its state.
        brief = stage.limit < pace.steps_within(pace.SLICE, work) and not one_program

        plan = self.task.plan._replace(stages=(stage,), shortcut=None)
        piece = self._slice(plan, stage, data, earlier)
        until = 0
        while True:
            until = min(until + max(int(steps), monitor.remaining > 0), UNLIMITED)
            pause = None if brief and monitor.remaining > 0 else np.asarray(until, np.int32)
            with held():
                watch = Stopwatch()
                solution, run = run_slice(
                    chunk_size(stage, A.shape[0]), piece._replace(until=pause)
                )
                status = np.asarray(solution._status)
            paused = pause is not None and (status == Status.TIME_LIMIT.value).any()
            monitor.report(solution._figures)
            if not paused or monitor.remaining <= 0:
                return solution
            # A slice that included compiling makes the next one short, but no later one.
            steps = min(pace.SLICE, monitor.remaining) * max(steps, 1) / watch.elapsed
            piece = piece._replace(run=run)

    def _slice(self, plan: Plan, stage: Stage, data: Data, earlier: Solution | None) -> Slice:
        A = self.task.A
        stored = stage.layout.compiled(A, data.q.dtype)
        labels = A._component_labels(host=False)
        return Slice(plan, stored, labels, self.task.tolerance, data, earlier)


def _can_move(stage: Stage) -> bool:
    return isinstance(stage.method, Direct) or stage.layout == DenseLayout()
