"""The loop for sweeps and cycles, whose steps are so cheap that only one norm watches them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._methods import LEAST_MARGIN, Iteration, State
from ..._operators import can_sample, join, sample
from ..._support.arrays import TRUE, Array, clip, epsilon
from ..._support.control import select, when, while_loop
from ..._support.flow import PLAIN
from ..._support.interrupts import held
from ..._support.norms import norm
from ..._support.programs import jit
from ..stopping.criterion import Criterion, Errors, reciprocal
from ..stopping.increment import is_coarse, may_be_rounding
from ..stopping.verdict import UNSOLVED, Evidence, judge
from .progress import Best, History, Limits, Progress, Result

_DIVERGENCE = 1e8  # An iteration has diverged once its error has grown by this factor.
_STAGNATION = 32  # The products with A that may bring no progress before rounding is suspected.
# A long run may idle for one in so many of its steps. The residual of conjugate gradients can rest
# for much longer while z gains, so a run that only goes on for the sake of z gets the larger share.
_IDLE, _IDLE_FOR_Z = 8, 2


class _Iterate(NamedTuple):
    state: State
    errors: Errors
    k: Array
    history: History | None


class _Run(NamedTuple):
    """All that an iteration carries from one window of steps to the next.

    Attributes:
        verdict: On the iterate that it would hand over.
        ceiling: The error beyond which it has diverged.
        excess: How much worse the whole error was than the watched one, when only that one passed.
        margin: The share of the tolerance that the next window goes on to.
        stop: The step of the next review. The first comes at once, and is of the start.
    """

    last: _Iterate
    progress: Progress
    verdict: Array
    ceiling: Array
    excess: Array
    margin: Array
    stop: Array
    going: Array


class IterationLoop(NamedTuple):
    method: Iteration
    criterion: Criterion
    limits: Limits

    def begin(self, z: Array, w: Array, cold: bool, history: History | None) -> _Run:
        criterion = self.criterion
        xp = criterion.problem.xp
        state = self.method._start(criterion.problem, z, None if cold else w)
        first = self._reach(state, xp.int32(0), history)
        patient = self.limits.patience is not None
        error = first.errors.leading
        at_origin = 1 if criterion.anchor else criterion.peak
        ceiling = xp.minimum(_DIVERGENCE * xp.maximum(error, at_origin), np.finfo(error.dtype).max)
        progress = Progress.start(criterion, state[:2] if patient else None, patient)
        one = xp.ones_like(error)
        return _Run(first, progress, UNSOLVED, ceiling, one, one, first.k, TRUE)

    def advance(self, run: _Run, until: Array | None) -> tuple[_Run, Result]:
        """Run to the end, or to the first review from step `until` on."""

        def going(run: _Run) -> Array:
            return run.going & (until is None or (run.last.k < until) | (run.stop == 0))

        def next_review(run: _Run) -> _Run:
            stop = problem.xp.where(going(run), run.stop, 0)  # 0 idles a member of a batch.
            last = self._window(run.last, stop, run.ceiling, run.excess, run.margin)
            return self._review(run, self._afresh(last))

        problem = self.criterion.problem
        run = while_loop(going, next_review, run)
        state, watched, k, history = run.last
        z, w = map(join, run.progress.best.point or state[:2])
        diverged = ~(watched.leading <= run.ceiling)
        return run, Result(z, w, k, history, run.verdict, run.going, diverged)

    def _reach(self, state: State, k: Array, history: History | None) -> _Iterate:
        history = history and history.recorded(self.criterion, state.z, state.w, k)
        return _Iterate(state, self.criterion.errors(state.z, state.w), k, history)

    def _afresh(self, it: _Iterate) -> _Iterate:
        state = self.method._refreshed(self.criterion.problem, it.state, it.k)
        return it if state is None else self._reach(state, it.k, it.history)

    def _window(
        self, start: _Iterate, stop: Array, ceiling: Array, excess: Array, margin: Array
    ) -> _Iterate:
        method = self.method
        problem = self.criterion.problem
        flow = problem.flow.for_cost(method._cost)
        first = start.k
        # Near the end a sample proves nothing, and each sweep would then be a loop of its own.
        may_sample = method._can_drop_w and flow == PLAIN

        def alive(errors: Errors, k: Array) -> Array:
            relative = None if errors.relative is None else excess * errors.relative
            far = ~self.criterion.met(Errors(errors.absolute, relative), margin) | (k == first)
            return (k < stop) & (errors.leading <= ceiling) & far

        def step(it: _Iterate) -> _Iterate:
            if may_sample and it.history is None and can_sample(it.state.z):
                return self._sweeps_without_w(it, alive)
            return self._reach(method._step(problem, it.state, it.k), it.k + 1, it.history)

        return flow.loop(lambda it: alive(it.errors, it.k), step, start)

    def _sweeps_without_w(self, it: _Iterate, alive: Callable[[Errors, Array], Array]) -> _Iterate:
        """Sweep for as long as a sample of the rows proves that the tolerance is not met."""
        sweep = self.method
        problem = self.criterion.problem

        def far(carry: tuple[State, Array]) -> Array:
            state, k = carry
            least = self.criterion.errors(state.z, sweep._slack(problem, state), sample)
            return (k == it.k) | alive(least, k)

        def step(carry: tuple[State, Array]) -> tuple[State, Array]:
            return sweep._step(problem, *carry)._replace(w=None), carry[1] + 1

        state, k = while_loop(far, step, (it.state._replace(w=None), it.k))
        return self._reach(state._replace(w=sweep._slack(problem, state)), k, None)

    def _review(self, run: _Run, last: _Iterate) -> _Run:
        method = self.method
        criterion = self.criterion
        state, watched, k, _ = last
        xp = criterion.problem.xp
        least, most, patience, window, goal = self.limits
        margin = method._margin
        idle = _IDLE
        if (for_z := self._margin_for_z(state, watched)) is not None:
            margin = xp.fmin(for_z, margin)
            idle = xp.where(criterion.met(watched), _IDLE_FOR_Z, idle)
        stagnant = k - run.progress.best.k > xp.maximum(_STAGNATION // method._cost, k // idle)
        stagnant &= may_be_rounding(criterion, state.z, watched.leading)

        def assess() -> tuple[Array, Errors]:
            errors = criterion.whole_errors(state.z, state.w)
            return judge(criterion, state.z, state.w, Evidence(errors, exhausted=stagnant))

        verdict, errors = when(criterion.met(watched) | stagnant, assess, (UNSOLVED, watched))
        progress = run.progress.updated(criterion, Best(state[:2], errors, None, k))
        stalled = stagnant & (verdict < UNSOLVED) & (progress.best.k < k)
        if patience is not None:  # At the rounding floor the last iterate is as good as the best.
            point = select(stalled, state[:2], progress.best.point)
            verdict = xp.where(stalled | (progress.best.k == k), verdict, run.verdict)
            progress = progress._replace(best=progress.best._replace(point=point))
        passed = criterion.met(errors) & criterion.met(watched, goal) & (k >= least)
        passed &= (k == 0) | criterion.met(watched, margin)  # A start that passes is left as it is.
        going = (k < most) & (watched.leading <= run.ceiling) & progress.is_patient(k, patience)
        excess = errors.leading / xp.maximum(watched.leading, np.finfo(run.excess.dtype).tiny)
        steps = method._window(k) if window is None else xp.minimum(method._window(k), window)
        return _Run(
            last=last._replace(state=method._review(criterion.problem, state, k, watched.leading)),
            progress=progress,
            verdict=verdict,
            ceiling=run.ceiling,
            excess=xp.where(criterion.met(watched), clip(excess, 1, 1 / epsilon(excess)), 1),
            margin=xp.minimum(margin, goal).astype(run.margin.dtype),
            stop=xp.minimum(k + steps, most),
            going=going & ~passed & ~stalled,
        )

    def _margin_for_z(self, state: State, watched: Errors) -> Array | None:
        """With no tolerance named, the run also aims to bring z itself within the leeway.

        Float32 has no digits left for that.
        """
        method = self.method
        criterion = self.criterion
        has_room = method._margin > LEAST_MARGIN and not is_coarse(criterion)
        if not (has_room and criterion.tolerance.is_lenient):
            return None
        if (distance := method._distance(criterion.problem, state)) is None:
            return None
        assert criterion.rtol is not None
        allowed = criterion.leeway * norm(join(state.z) - criterion.anchored().z)
        share = watched.leading / criterion.rtol * allowed * reciprocal(distance)
        return clip(share, LEAST_MARGIN, None)


class HybridLoop(IterationLoop):
    """Reviews on the host, and steps in a program. They take most of the time, but compile soon."""

    def _window(
        self, start: _Iterate, stop: Array, ceiling: Array, excess: Array, margin: Array
    ) -> _Iterate:
        if stop <= start.k:
            return start
        with held():
            last = _jitted_window(IterationLoop(*self), start, stop, ceiling, excess, margin)
            return jax.tree.map(lambda x: np.asarray(x)[()], last)


_jitted_window = jit(IterationLoop._window)
