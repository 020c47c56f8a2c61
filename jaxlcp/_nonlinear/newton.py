"""Josephy's Newton method, with a line search and proximal steps. One loop serves both executors.

The constants come from a search over textbook problems, markets, games and meshes.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from .._methods.registry import register
from .._solve.data import Settings
from .._solve.monitor import Monitor
from .._solve.solution import UNRECORDED, Solution, Status
from .._solve.stopping.criterion import Tolerance
from .._support.arrays import FALSE, TRUE, Array, epsilon, int32, namespace
from .._support.control import select, set_at, when, while_loop
from .._support.reductions import maximum
from .jacobian import Jacobian, Slopes
from .problem import Nonlinear, Point
from .step import Step, Units
from .stopping import judge

_NAME = "JosephyNewton"
_CODE = register(object, _NAME, nameable=False)

_STEPS = 500  # The default limit. A game that is far from monotone can take a hundred.
_PATIENCE = 150  # The most steps in which the residual does not halve, as on the way out of a trough.
_STALLING = 3  # So many at the level of rounding show that it will not halve again.
_FORCING = {"float64": 1e-6, "float32": 1e-4}  # The rtol of a step. Two of them pass any default.
_GAIN = 0.9  # A step is of use if it leaves no more than this share of the residual.

# σ is raised after a step that is shorter than the first length, and doubled below the second.
_TOO_SHORT, _SHORT = 1 / 32, 1 / 4
_FIRST_SIGMA, _RAISE, _LOWER = 0.01, 10.0, 5.0
# After so many idle steps Newton's direction has to agree with −F, or it would lead back into a
# trough of the residual. Some solutions repel −F, so that holds for only a part of each period.
_FOLLOWING_FROM, _FOLLOWING, _PERIOD = 8, 40, 60
_VANISHED = 0.5  # As a power of ε: with so little of the start left, z may be on its way to 0.

_GOING = int32(-1)


class _Best(NamedTuple):
    """The iterate of least residual, but one that has `converged` beats any other."""

    point: Point
    residual: Array
    converged: Array


class _Run(NamedTuple):
    """`mark` is the point at which the residual last halved, `idle` steps ago."""

    point: Point
    sigma: Array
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
        best = _Best(start, self.problem.residual(start), FALSE)
        history = xp.full(self._limit + 1, UNRECORDED, z0.dtype) if self.settings.history else None
        status = xp.where(start.is_finite, _GOING, int32(Status.INVALID_INPUT))
        zero = int32(0)
        first = _Run(start, xp.zeros((), z0.dtype), TRUE, start, zero, best, zero, history, status)
        last = while_loop(lambda run: run.status == _GOING, functools.partial(self._next, start), first)
        figures = *last.best.point, last.best.residual, last.k, FALSE, last.history, None
        return Solution._of(*figures, status=last.status, method=int32(_CODE))

    def solve_on_host(self, z0: Array) -> Solution:
        """Only F and its slopes are compiled."""
        F, box, columns = self.problem
        box, columns, settings, z0 = jax.device_get((box, columns, self.settings, z0))
        with np.errstate(all="ignore"):
            return Newton(Nonlinear(jax.device_put(F), box, columns), settings, self.monitor).solve(z0)

    @staticmethod
    def empty(z0: Array, settings: Settings) -> Solution:
        return Solution._blank(z0, 1 if settings.history else None, False, _CODE)

    @property
    def _limit(self) -> int:
        return _STEPS if self.settings.max_iterations is None else self.settings.max_iterations

    def _next(self, start: Point, run: _Run) -> _Run:
        """Under `vmap`, a member that has ended comes here too, and must cause no work."""
        slopes, _ = self.problem.slopes_near(run.point.z)
        run = self._reviewed(run, slopes)
        return when(run.status == _GOING, lambda: self._stepped(run, slopes.J, start), run)

    def _reviewed(self, run: _Run, slopes: Slopes) -> _Run:
        problem, settings, monitor = self
        verdict = judge(problem, run.point, slopes.J, settings.tolerance, run.k > 0, run.gained)
        new = _Best(run.point, problem.residual(run.point), verdict.converged)
        old = run.best
        better = new.converged & ~old.converged | (new.converged == old.converged) & (new.residual <= old.residual)
        best = select(better, new, old)
        monitor.report(lambda: (_NAME, int(run.k), float(new.residual)))

        status = run.status
        for ended, code in (
            (run.idle >= _PATIENCE, Status.NO_SOLUTION_FOUND),
            (run.k >= self._limit, Status.MAX_ITERATIONS),
            (np.bool_(monitor.remaining <= 0), Status.TIME_LIMIT),
            (verdict.stalled & (run.idle >= _STALLING), Status.STALLED),
            (verdict.final | old.converged, Status.CONVERGED),
            (slopes.lacks_entries(), Status.INVALID_INPUT),
        ):  # The last that holds counts.
            status = select(ended, int32(code), status)
        ended = (status != _GOING) & (status != Status.INVALID_INPUT.value)
        status = select(ended & best.converged, int32(Status.CONVERGED), status)
        history = None if run.history is None else set_at(run.history, run.k, new.residual)
        return run._replace(best=best, history=history, status=status)

    def _stepped(self, run: _Run, J: Jacobian, start: Point) -> _Run:
        problem, settings, monitor = self
        units = Units.of(J, run.point)
        step = Step(problem, run.point, J, units, run.sigma)
        going = run.status == _GOING
        forcing = Tolerance(rtol=_FORCING[run.sigma.dtype.name])
        inner = settings._replace(tolerance=forcing, max_iterations=None, history=False)
        direction, status = step.direction(inner, clock := Monitor(monitor.remaining), going)
        monitor.weakness = clock.weakness

        solved = (status == Status.CONVERGED.value) | (status == Status.STALLED.value)
        turn = run.idle - _FOLLOWING_FROM
        following = (turn >= 0) & (turn % _PERIOD < _FOLLOWING)
        point, length = step.searched(direction, going & solved & ~(following & step.opposes(direction)))
        point = _or_origin(problem, point, start)

        before, after, marked = (units.merit(problem, x) for x in (run.point, point, run.mark))
        halved = after < marked / 2
        return run._replace(
            point=point,
            sigma=_adapted(run.sigma, length),
            gained=after < _GAIN * before,
            mark=select(halved, point, run.mark),
            idle=select(halved, int32(0), run.idle + 1),
            k=run.k + 1,
            status=select(status == Status.OUT_OF_MEMORY.value, status, run.status),
        )


def _adapted(sigma: Array, length: Array) -> Array:
    xp = namespace(sigma)
    lowered = xp.where(sigma > epsilon(sigma), sigma / _LOWER, 0)
    kept = xp.where(length < _SHORT, 2 * sigma, xp.where(length < 1, sigma, lowered))
    return xp.where(length < _TOO_SHORT, xp.maximum(_RAISE * sigma, _FIRST_SIGMA), kept)


def _or_origin(problem: Nonlinear, point: Point, start: Point) -> Point:
    """No other point is near 0 by a relative measure. So if z is vanishing, 0 itself is tried."""
    z = point.z

    def tried() -> Point:
        origin = problem.at(0 * z)
        return select(origin.is_finite & (problem.residual(origin) == 0), origin, point)

    return when(maximum(abs(z)) <= epsilon(z) ** _VANISHED * maximum(abs(start.z)), tried, point)
