"""The convergent loop: any method's steps under the one stopping rule, in either executor.

The inner loop does nothing but step and measure. All else waits for the review between two windows
of steps, which is also where a run can pause.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from .._methods import Method, State
from .._operators import Vector, can_sample, join, sample
from .._support.arrays import epsilon, norm
from .._support.control import select, set_at, while_loop
from .criterion import Criterion, Errors
from .pursuit import Pursuit
from .verdict import audit_if_near, does_little_work

_BLOW_UP = 1e8  # Sweeps have diverged once the error has grown by this factor.


class Iterate(NamedTuple):
    state: State
    errors: Errors
    k: Array
    history: Array | None


class Best(NamedTuple):
    """The best iterate reviewed, by the whole rule. Only a patient run keeps its vectors."""

    point: tuple[Vector, Vector] | None
    errors: Errors
    exact: Array
    k: Array


class Run(NamedTuple):
    """All that a run carries from one window to the next.

    Attributes:
        errors: Those of the last iterate, by both parts of the rule.
        milestone: The error when it last halved, and the step at which it did.
        ceiling: The error beyond which the run has diverged.
        boost: How much worse the whole error was than the watched one, when only that one passed.
    """

    last: Iterate
    errors: Errors
    best: Best
    milestone: tuple[Array, Array]
    ceiling: Array
    pursuit: Pursuit | None
    boost: Array
    passed: Array
    stalled: Array


class Loop(NamedTuple):
    """Steps until the tolerance is met, or for `limit` steps.

    With `patience`, it gives up if the error has not halved in that many steps.
    """

    method: Method
    criterion: Criterion
    limit: Array
    patience: Array | None

    def begin(self, z0: Array | None, history: Array | None, insist: bool = False) -> Run:
        """With `insist`, a step is taken even if the start meets the tolerance."""
        criterion, xp = self.criterion, self.criterion.problem.xp
        first = self._reach(self._first_state(z0), xp.int32(0), history)
        z, w, error = first.state.z, first.state.w, first.errors.leading
        ceiling = xp.full_like(error, np.finfo(error.dtype).max)
        at_origin = z0 is None and not self.method._leaps
        if self.method._stationary:
            cold = (
                error
                if at_origin
                else criterion.errors(criterion.origin, criterion.origin_w).leading
            )
            ceiling = xp.minimum(_BLOW_UP * xp.maximum(error, cold), ceiling)
        # At the origin the watched error is the whole one, unless something is forgiven.
        whole = at_origin and criterion.allowance is None
        errors, no = first.errors if whole else self.both_errors(first.state), error < 0
        best = Best(None if self.patience is None else (z, w), errors, no, first.k)
        pursuit = Pursuit.of(criterion, z, w) if z0 is not None and criterion.is_coarse else None
        owed = insist or (pursuit is not None and pursuit.goes_on)
        boost = xp.where(owed, 2, xp.ones_like(error))
        return Run(first, errors, best, (errors.leading, first.k), ceiling, pursuit, boost, no, no)

    def advance(self, run: Run, until: Array | None = None) -> Run:
        """Run to the end, or to the first review from step `until` on."""

        def going(run: Run) -> Array:
            return self.is_hopeful(run) & (True if until is None else run.last.k < until)

        return while_loop(going, lambda run: self._review(self._window(run, going(run))), run)

    def is_hopeful(self, run: Run) -> Array:
        patient = True if self.patience is None else run.last.k - run.milestone[1] < self.patience
        return self._can_step(run, run.last) & ~run.passed & ~run.stalled & patient

    def observe(
        self, best: Best, state: State, errors: Errors, k: Array, gained: Array | bool = False
    ) -> Best:
        """An exact iterate beats any other, and one that passes beats one that does not.

        Within the tolerance the errors may be no guide. There an iterate is better if it `gained`.
        """
        met, had_met = self.criterion.met(errors), self.criterion.met(best.errors)
        lower = errors.leading < best.errors.leading
        better = met & (~had_met | gained) | (met == had_met) & lower
        better = state.exact & ~best.exact | (state.exact == best.exact) & better
        point = None if best.point is None else (state.z, state.w)
        return select(better, Best(point, errors, (errors.leading < 0) | state.exact, k), best)

    def both_errors(self, state: State) -> Errors:
        """By the whole rule, with no allowance for the rounding of Az."""
        criterion, (z, w, *_) = self.criterion, state
        return criterion.joined(criterion.errors(z, w), criterion.share(z, w))

    def _first_state(self, z0: Array | None) -> State:
        criterion, problem = self.criterion, self.criterion.problem
        if z0 is None:
            return self.method._start(problem, criterion.origin, None)
        z = problem.project(z0)
        w = problem.affine(z)
        if criterion.limits.relative is not None:
            # Where the origin is a solution, the tolerance is 0, which iterates need never reach.
            reset = criterion.anchor.trivial & (problem.components.peak(problem.residual(z, w)) > 0)
            z = problem.xp.where(reset, criterion.origin, z)
            w = problem.xp.where(reset, criterion.origin_w, w)
        return self.method._start(problem, z, w)

    def _reach(self, state: State, k: Array, history: Array | None) -> Iterate:
        problem = self.criterion.problem
        if history is not None:
            history = set_at(history, k, norm(join(problem.residual(state.z, state.w))))
        halted, exact = problem.xp.asarray(state.halted), problem.xp.asarray(state.exact)
        state = state._replace(halted=halted, exact=exact)
        return Iterate(state, self.criterion.errors(state.z, state.w), k, history)

    def _can_step(self, run: Run, it: Iterate) -> Array:
        return (it.k < self.limit) & (it.errors.leading <= run.ceiling) & ~it.state.halted

    def _is_near(self, errors: Errors, k: Array) -> Array:
        """A start that passes is taken as it is. Later iterates need the method's margin."""
        margin = self.method._margin
        return self.criterion.met(errors, margin) | (k == 0) & self.criterion.met(errors)

    def _window(self, run: Run, going: Array) -> Run:
        first, xp = run.last.k, self.criterion.problem.xp
        stop = xp.where(going, first + self.method._window(first), 0)  # 0 idles a batch member.

        def alive(it: Iterate) -> Array:
            near = self._is_near(it.errors.with_relative(lambda error: run.boost * error), it.k)
            owed = (it.k == first) & (run.boost > 1)
            return (it.k < stop) & self._can_step(run, it) & (~near | owed)

        def step(it: Iterate) -> Iterate:
            state = self.method._step(self.criterion.problem, it.state, it.k)
            return self._reach(state, it.k + 1, it.history)

        coasts = self.method._coasts and run.last.history is None and xp is not np
        if coasts and can_sample(run.last.state.z):
            return run._replace(last=while_loop(alive, lambda it: self._coast(it, alive), run.last))
        return run._replace(last=while_loop(alive, step, run.last))

    def _coast(self, it: Iterate, alive: Callable[[Iterate], Array]) -> Iterate:
        """Step without forming w, while a sample of its rows proves the tolerance is not met."""
        method, criterion, problem = self.method, self.criterion, self.criterion.problem

        def far(bare: Iterate) -> Array:
            least = criterion.errors(bare.state.z, method._slack(problem, bare.state), sample)
            return (bare.k == it.k) | alive(bare._replace(errors=least))

        def strip(state: State, k: Array) -> Iterate:
            no = it.state.halted & False
            return Iterate(State(state.z, None, state.memory, no, no), Errors(None, None), k, None)

        def step(bare: Iterate) -> Iterate:
            return strip(method._step(problem, bare.state, bare.k), bare.k + 1)

        bare = while_loop(far, step, strip(it.state, it.k))
        return self._reach(bare.state._replace(w=method._slack(problem, bare.state)), bare.k, None)

    def _review(self, run: Run) -> Run:
        method, criterion, (state, scaled, k, _) = self.method, self.criterion, run.last
        xp = criterion.problem.xp
        if method._stationary:
            flat = k - run.best.k > xp.maximum(method._lull, k // 8)
            found = audit_if_near(criterion, state.z, state.w, scaled, flat)
            errors, floor = criterion.joined(scaled, found.share), flat & found.floor
        else:  # It halts by itself, so rounding can wait for the verdict.
            errors, floor = self.both_errors(state), run.stalled
        near, pursuit, gained = self._is_near(scaled, k), run.pursuit, False
        passed = near & criterion.met(errors)
        # The host can spare itself a test whose outcome would not matter.
        if criterion.lenient and not method._stationary and (xp is not np or passed):
            residual = criterion.scaled(state.z, state.w)
            passed &= state.exact | does_little_work(criterion, state.z, residual)
        if (before := run.pursuit) is not None:
            pursuit = before.at(criterion, state.z, state.w)
            passed, gained = passed & ~pursuit.goes_on, pursuit.error < before.error
        best = self.observe(run.best, state, errors, k, gained)
        excess = errors.leading / xp.maximum(scaled.leading, np.finfo(scaled.leading.dtype).tiny)
        halved = errors.leading <= run.milestone[0] / 2
        return Run(
            last=run.last._replace(
                state=method._review(criterion.problem, state, k, scaled.leading)
            ),
            errors=errors,
            best=best,
            milestone=select(halved, (errors.leading, k), run.milestone),
            ceiling=run.ceiling,
            pursuit=pursuit,
            boost=xp.where(near & ~passed, xp.clip(excess, 1.01, 1 / epsilon(excess)), 1),
            passed=passed,
            stalled=floor & (best.k < k),
        )
