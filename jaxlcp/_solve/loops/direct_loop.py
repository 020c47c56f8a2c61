"""The loop for direct methods, each of whose steps is reviewed."""

import functools
from typing import NamedTuple

import numpy as np

from ..._methods import Direct, DirectState, Finishing
from ..._support.arrays import FALSE, TRUE, Array, clip, int32
from ..._support.batching import in_lanes
from ..._support.control import any_member, as_batched, select, this_member, when, while_loop
from ..stopping.criterion import Criterion
from ..stopping.verdict import CONVERGED, UNSOLVED, Evidence, judge
from .progress import Best, History, Limits, Progress, Result

_LANES = 64  # Enough members to fill vector registers and repay starting a kernel, and few more.


class _Run(NamedTuple):
    """`verdict` is on the best iterate. The first review is of the start."""

    state: DirectState
    k: Array
    history: History | None
    progress: Progress
    verdict: Array
    reviewed: Array
    going: Array


class DirectLoop(NamedTuple):
    method: Direct
    criterion: Criterion
    limits: Limits

    def begin(self, z: Array, w: Array, cold: bool, history: History | None) -> _Run:
        criterion = self.criterion
        patient = self.limits.patience is not None
        exact = FALSE if criterion.problem.A.is_precise else None
        progress = Progress.start(criterion, (z, w), patient, exact)
        state = self.method._start(criterion.problem, z, w)
        return _Run(state, int32(0), history, progress, UNSOLVED, FALSE, TRUE)

    def advance(self, run: _Run, until: Array | None) -> tuple[_Run, Result]:
        """Run to the end, or to the first review from step `until` on."""
        problem = self.criterion.problem
        xp = problem.xp
        run = as_batched(run, self.limits.most)
        if self.method._is_uneven and xp is not np:
            run = in_lanes(_has_work, _next_review, (self, until), run, _LANES)
        else:
            work = self, until
            run = while_loop(
                lambda run: any_member(_has_work(work, run)),
                lambda run: _next_review(work, run),
                run,
            )
        state, k, history, progress, verdict, _, paused = run
        z, w = progress.best.point or state[:2]
        diverged = xp.isnan(state.w.sum())
        ending = paused, diverged, state.halted, state.certificate
        return run, Result(z, w, k, history, verdict, *ending)

    def _review(self, run: _Run, state: DirectState, k: Array, live: Array) -> _Run:
        """A member of a batch that is not `live` has not moved, and keeps its verdict."""
        method = self.method
        criterion = self.criterion
        least, most, patience, _, goal = self.limits
        watched, errors = criterion.both_errors(state.z, state.w)
        exact = state.exact if criterion.problem.A.is_precise else None
        progress = run.progress.updated(criterion, Best(state[:2], errors, exact, k))
        if method._lingering is not None and patience is not None:
            lingering = clip(criterion.problem.xp.int32(method._lingering), None, patience)
            patience = select(criterion.met(progress.best.errors), lingering, patience)
        going = run.going & (k < most) & ~state.halted & progress.is_patient(k, patience)

        # A start that passes is taken as it is. Later iterates need the method's margin.
        margin = method._margin * criterion.anchor_share
        near = criterion.met(watched, goal) & ((k == 0) | criterion.met(watched, margin))
        point, errors, exact, best_k = progress.best
        ended = state.exhausted | ~going
        evidence = Evidence(errors, state.exhausted, solved=ended & (best_k > 0), exact=exact)
        due = near & (k >= least) | ended
        z, w = point or state[:2]
        verdict, _ = judge(criterion, z, w, evidence, due & live)
        passed = verdict == CONVERGED
        going &= ~(passed | state.exhausted & (verdict < UNSOLVED) & (k >= method._persistence))
        verdict = select(live, verdict, run.verdict)
        history = run.history and run.history.recorded(criterion, state.z, state.w, k)
        return _Run(state, k, history, progress, verdict, TRUE, going)


_Work = tuple[DirectLoop, Array | None]
"""A loop, and the step from which it pauses."""


def _has_work(work: _Work, run: _Run) -> Array:
    return _is_stepping(work[1], run) | _is_unfinished(work[0], run)


def _is_stepping(until: Array | None, run: _Run) -> Array:
    return run.going & (until is None or (run.k < until) | ~run.reviewed)


def _is_unfinished(loop: DirectLoop, run: _Run) -> Array:
    begun = (run.k > 0) | run.state.halted & (loop.limits.most > 0)
    return ~run.going & begun & ~run.state.exhausted & isinstance(loop.method, Finishing)


def _next_review(work: _Work, run: _Run) -> _Run:
    loop, until = work
    method = loop.method
    problem = loop.criterion.problem
    live = _is_stepping(until, run)
    limit = problem.xp.where(live & run.reviewed, loop.limits.most, 0)
    state, k = method._advance(problem, run.state, run.k, limit)
    if isinstance(method, Finishing):  # All members of a batch finish together.
        live |= (due := _is_unfinished(loop, run) & ~any_member(live))
        state = when(due, functools.partial(method._finish, problem, state), state)
    return loop._review(run, state, k, this_member(live))
