"""Josephy's Newton method, with a line search and proximal steps. One loop serves both executors.

The constants come from a search over textbook problems, markets, games and meshes.
"""

from typing import NamedTuple, Self

import jax
import numpy as np

from .._methods import register
from .._solve.data import Settings
from .._solve.monitor import Monitor
from .._solve.solution import UNRECORDED, Solution, Status
from .._support.arrays import FALSE, TRUE, Array, epsilon, int32, namespace
from .._support.control import select, set_at, when, while_loop
from .._support.reductions import every, maximum
from .jacobian import Slopes
from .problem import Nonlinear, Point
from .step import Search, Step
from .stopping import judge
from .tangent import Tangent

_NAME = "JosephyNewton"
_CODE = register(object, _NAME, nameable=False)
_GOING = int32(-1)

_STEPS = 500  # The default limit. A game that is far from monotone can take a hundred.
_GAIN = 0.9  # A step is of use if it leaves no more than this share of the residual.
_VANISHED = 0.5  # As a power of ε: with so little of its peak left, an entry may be bound for 0.

_FIRST_SIGMA = 0.01
_RAISE, _LOWER = 10.0, 5.0  # σ rises sooner than it falls, or it could swing for ever.
_TOO_SHORT = 1 / 32  # So short a step shows that Newton's direction is of little use.

# A step is idle unless the residual halves. These say what happens after so many in a row.
_STALLING = 3  # At the level of rounding, the run ends.
# A direction has to agree with −F, or it would lead back into a trough of the residual. Some
# solutions repel −F, so that holds for only a part of each period.
_FOLLOWING_FROM, _FOLLOWING, _PERIOD = 8, 40, 60
_REVERSAL = 100  # It goes back to the mark, and tries the other sign for any equations.
_PATIENCE = 160  # The run ends.


class _Best(NamedTuple):
    point: Point
    residual: Array
    converged: Array

    def versus(self, new: Self) -> Self:
        """The one of less residual, but one that has converged beats any other."""
        lower = (new.converged == self.converged) & (new.residual <= self.residual)
        return select(new.converged & ~self.converged | lower, new, self)


class _Run(NamedTuple):
    """Where a run stands.

    Attributes:
        peak: The largest size that each entry has had.
        blocked, gained: The last step led where F is not finite; it was of use.
        mark: The point at which the residual last halved, `idle` steps ago.
    """

    point: Point
    peak: Array
    sigma: Array
    blocked: Array
    gained: Array
    mark: Point
    idle: Array
    best: _Best
    k: Array
    history: Array | None
    status: Array


class Newton(NamedTuple):
    """`monitor` has the clock, and takes the warning of a traced step's plan."""

    problem: Nonlinear
    settings: Settings
    monitor: Monitor

    def solve(self, z0: Array) -> Solution:
        xp = namespace(z0)
        start = self.problem.started(z0)
        residual = self.problem.residual(start)
        valid = start.is_finite & every(self.problem.box.sound_rows(z0))
        history = None
        if self.settings.history:
            history = set_at(xp.full(self._limit + 1, UNRECORDED, z0.dtype), 0, residual)
        first = _Run(
            point=start,
            peak=abs(start.z),
            sigma=xp.zeros((), z0.dtype),
            blocked=FALSE,
            gained=TRUE,
            mark=start,
            idle=int32(0),
            best=_Best(start, residual, FALSE),
            k=int32(0),
            history=history,
            status=select(valid, _GOING, int32(Status.INVALID_INPUT)),
        )
        last = while_loop(_is_going, self._next, first)
        figures = *last.best.point, last.best.residual, last.k, FALSE, last.history, None
        return Solution._of(*figures, status=last.status, method=int32(_CODE))

    def solve_on_host(self, z0: Array) -> Solution:
        """Only F and its slopes are compiled."""
        F, box, columns = self.problem
        box, settings, z0 = jax.device_get((box, self.settings, z0))
        problem = Nonlinear(jax.device_put(F), box, jax.device_get(columns))
        with np.errstate(all="ignore"):
            solution = Newton(problem, settings, self.monitor).solve(z0)
        self.monitor.report(solution._figures, final=True)
        return solution

    @staticmethod
    def empty(z0: Array, settings: Settings) -> Solution:
        return Solution._blank(z0, 1 if settings.history else None, False, _CODE)

    @property
    def _limit(self) -> int:
        return _STEPS if self.settings.max_iterations is None else self.settings.max_iterations

    def _next(self, run: _Run) -> _Run:
        slopes, _ = self.problem.slopes_near(run.point.z)
        tangent = Tangent.of(self.problem, run.point, slopes.J)
        run = self._reviewed(run, tangent, slopes)
        return when(_is_going(run), lambda: self._stepped(run, tangent), run)

    def _reviewed(self, run: _Run, tangent: Tangent, slopes: Slopes) -> _Run:
        problem, settings, monitor = self
        verdict = judge(tangent, settings.tolerance, run.k > 0, run.gained)
        residual = problem.residual(run.point)
        best = run.best.versus(_Best(run.point, residual, verdict.converged))
        monitor.report(lambda: (_NAME, int(run.k), float(residual)))

        status = run.status
        for ended, code in (  # The last that holds counts.
            (run.idle >= _PATIENCE, Status.NO_SOLUTION_FOUND),
            (run.k >= self._limit, Status.MAX_ITERATIONS),
            (FALSE if monitor.remaining > 0 else TRUE, Status.TIME_LIMIT),
            (verdict.stalled & (run.idle >= _STALLING), Status.STALLED),
        ):
            status = select(ended, int32(code), status)
        # Unless it is final, a point that has converged gets one more step, for twice the digits.
        converged = verdict.final | run.best.converged | best.converged & (status != _GOING)
        status = select(converged, int32(Status.CONVERGED), status)
        status = select(slopes.lacks_entries(), int32(Status.INVALID_INPUT), status)
        history = None if run.history is None else set_at(run.history, run.k, residual)
        return run._replace(best=best, history=history, status=status)

    def _stepped(self, run: _Run, tangent: Tangent) -> _Run:
        """Under `vmap`, a member that has ended comes here too, and must cause no work."""
        _, settings, monitor = self
        going = _is_going(run)
        step = Step(tangent, run.sigma, reversed=run.idle >= _REVERSAL, wary=run.blocked)
        inner = Monitor(monitor.remaining)
        direction, status = step.direction(settings, inner, going)
        monitor.weakness = inner.weakness

        turn = run.idle - _FOLLOWING_FROM
        refused = (turn >= 0) & (turn % _PERIOD < _FOLLOWING) & step.opposes(direction)
        search = step.searched(direction, going & step.is_usable(direction, status) & ~refused)
        point = _zeroed(tangent, search.point, run.peak)

        before, after, marked = map(tangent.merit, (run.point, point, run.mark))
        halved = after < marked / 2
        idle = select(halved, int32(0), run.idle + 1)
        onwards = point, _adapted(run.sigma, search)
        point, sigma = select(idle == _REVERSAL, (run.mark, 0 * run.sigma), onwards)
        return run._replace(
            point=point,
            peak=namespace(sigma).maximum(run.peak, abs(point.z)),
            sigma=sigma,
            blocked=search.blocked,
            gained=after < _GAIN * before,
            mark=select(halved, point, run.mark),
            idle=idle,
            k=run.k + 1,
            status=select(status == Status.OUT_OF_MEMORY.value, status, run.status),
        )


def _is_going(run: _Run) -> Array:
    return run.status == _GOING


def _adapted(sigma: Array, search: Search) -> Array:
    """σ falls after a whole step. After a shorter one it rises, so that the next may be half."""
    xp = namespace(sigma)
    lowered = xp.where(sigma > epsilon(sigma), sigma / _LOWER, 0)
    adapted = xp.where(
        search.length < 1, sigma / xp.maximum(2 * search.length, 1 / _RAISE), lowered
    )
    failed = search.length < _TOO_SHORT
    raised = xp.minimum(xp.maximum(_RAISE * sigma, _FIRST_SIGMA), 1 / epsilon(sigma))
    return xp.where(failed, raised, adapted)


def _zeroed(tangent: Tangent, point: Point, peak: Array) -> Point:
    """No other number is near 0 by a relative measure. So for entries that vanish, 0 is tried."""
    z = point.z
    vanishing = (z != 0) & (abs(z) <= epsilon(z) ** _VANISHED * peak)

    def tried() -> Point:
        new = tangent.problem.at(namespace(z).where(vanishing, 0, z))
        unsolved = maximum(vanishing & (tangent.residual(*new) != 0))
        better = new.is_finite & ~unsolved & (tangent.merit(new) <= tangent.merit(point))
        return select(better, new, point)

    return when(maximum(vanishing), tried, point)
