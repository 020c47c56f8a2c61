"""The loop for direct methods, each of whose steps is reviewed."""

from typing import NamedTuple

from .._methods import Direct, DirectState, Finishing
from .._support.arrays import FALSE, TRUE, Array, int32
from .._support.control import when, while_loop
from .criterion import Criterion
from .progress import Best, History, Limits, Progress, Result
from .verdict import CONVERGED, UNSOLVED, Evidence, judge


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
        criterion, patient = self.criterion, self.limits.patience is not None
        exact = FALSE if criterion.problem.A.is_precise else None
        progress = Progress.start(criterion, (z, w), patient, not cold, exact)
        state = self.method._start(criterion.problem, z, w)
        return _Run(state, int32(0), history, progress, UNSOLVED, FALSE, TRUE)

    def advance(self, run: _Run, until: Array | None) -> tuple[_Run, Result]:
        """Run to the end, or to the first review from step `until` on."""
        xp = self.criterion.problem.xp

        def lap(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
            return carry[0] + 1, self._lap(carry[1], until, finishing=carry[0] == 1)

        if isinstance(self.method, Finishing):
            # The finish is a second lap of one loop, so that a program holds the review once. All
            # members of a batch take it together.
            _, run = while_loop(lambda carry: carry[0] < 2, lap, (xp.int32(0), run))
        else:
            run = self._lap(run, until, finishing=FALSE)
        (z, w), state = run.progress.best.point or run.state[:2], run.state
        result = Result(z, w, run.k, run.history, run.verdict, run.going, xp.isnan(state.w.sum()))
        return run, result._replace(halted=state.halted, certificate=state.certificate)

    def _lap(self, run: _Run, until: Array | None, finishing: Array) -> _Run:
        method, problem, most = self.method, self.criterion.problem, self.limits.most

        def is_due(run: _Run) -> Array:
            stepping = run.going & (until is None or (run.k < until) | ~run.reviewed)
            if not isinstance(method, Finishing):
                return stepping
            begun = (run.k > 0) | run.state.halted & (most > 0)
            return stepping | finishing & ~run.going & begun & ~run.state.exhausted

        def next_review(run: _Run) -> _Run:
            due = is_due(run) & run.reviewed  # A member of a batch may only be waiting.
            state, k = when(due & run.going, method._advance, (problem, *run[:2], most), run[:2])
            if isinstance(method, Finishing):
                finish = type(method)._finish
                state = when(due & ~run.going, finish, (method, problem, state), state)
            return self._review(run, state, k)

        return while_loop(is_due, next_review, run)

    def _review(self, run: _Run, state: DirectState, k: Array) -> _Run:
        method, criterion, (least, most, patience) = self.method, self.criterion, self.limits
        watched = criterion.errors(state.z, state.w)
        errors = watched.at_least(criterion.strict_error(state.z, state.w))
        exact = state.exact if criterion.problem.A.is_precise else None
        progress, enough = run.progress.updated(criterion, Best(state[:2], errors, exact, k))
        going = run.going & (k < most) & ~state.halted & progress.is_patient(k, patience)

        # A start that passes is taken as it is. Later iterates need the method's margin.
        near = criterion.met(watched, method._margin) | (k == 0) & criterion.met(watched)
        point, errors, exact, best_k = progress.best
        ended = state.exhausted | ~going
        evidence = Evidence(errors, state.exhausted, solved=ended & (best_k > 0), exact=exact)
        due, (z, w) = near & (k >= least) | ended, point or state[:2]
        verdict, _ = when(due, judge, (criterion, z, w, evidence), (UNSOLVED, errors))
        passed = (verdict == CONVERGED) & enough
        going &= ~(passed | state.exhausted & (verdict < UNSOLVED) & (k >= method._persistence))
        history = run.history and run.history.recorded(criterion, state.z, state.w, k)
        return _Run(state, k, history, progress, verdict, TRUE, going)
