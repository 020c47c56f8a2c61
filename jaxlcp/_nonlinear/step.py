"""One proximal Newton step: an LCP for its direction, and a line search for its length."""

from typing import NamedTuple, Self

import numpy as np

from .._solve.api import solve_quietly
from .._solve.data import Data, Settings
from .._solve.monitor import Monitor
from .._solve.solution import Status
from .._support.arrays import FALSE, TRUE, Array, epsilon, namespace
from .._support.control import select, while_loop
from .._support.norms import norm
from .._support.reductions import maximum
from .jacobian import Jacobian
from .problem import Nonlinear, Point, size_of

_BALANCINGS = 3  # Of rows and columns in turn. They only weigh things, so a rough balance will do.
_REACH = 100  # A row that is nearly flat counts as so steep that it would move z by so many sizes.
_ARMIJO = 1e-4  # The share of the promised gain that a step has to deliver.
_MISFIT = 0.9  # Or else F may stray from its tangent by this share of the promised gain.
_SHORTEST, _LONGEST = 2.0**-20, 16.0
_SLOW = 0.1  # If a whole step leaves more of the residual, as on exp(z), longer ones are tried.


class Units(NamedTuple):
    """Of F and of 1/z, in which each row and column of the Jacobian adds up to about 1."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, J: Jacobian, point: Point) -> Self:
        xp = namespace(point.z)
        least = abs(point.w) / (_REACH * size_of(point.z))
        rows = columns = xp.ones_like(point.z)
        for _ in range(_BALANCINGS):
            rows = J.magnitude(1 / columns)
            rows = xp.where(point.z.any() | (rows == 0), xp.maximum(rows, least / columns), rows)
            rows = xp.where(rows > 0, rows, 1)
            sums = J.transposed_magnitude(1 / rows)
            columns = xp.where(sums > epsilon(sums) * columns, sums, columns)
        return cls(rows, columns)

    @property
    def stiffness(self) -> Array:
        """D, which has the units of the Jacobian's diagonal even where that is 0."""
        return self.rows * self.columns

    def residual(self, problem: Nonlinear, z: Array, w: Array) -> Array:
        return self.columns * problem.box.residual(z, w / self.stiffness)

    def merit(self, problem: Nonlinear, point: Point) -> Array:
        return norm(self.residual(problem, *point))


class _Search(NamedTuple):
    """The best `point` so far with its `length`, which is 0 for none; and the length to try."""

    point: Point
    length: Array
    merit: Array
    trial: Array
    going: Array


class Step(NamedTuple):
    """From the point (z, w), for the function F(y) + σD(y − z).

    For σ = 0 that is Newton's step. A larger σ makes it shorter, and its LCP sure to be solvable.
    """

    problem: Nonlinear
    point: Point
    J: Jacobian
    units: Units
    sigma: Array

    def direction(self, settings: Settings, monitor: Monitor, wanted: Array) -> tuple[Array, Array]:
        """The LCP's solution, and its status.

        The unknown is the change of z, so the LCP's tolerance is relative to what is left to do.
        The start makes it likely that of several solutions a near one is found.
        """
        z, w = self.point
        xp = namespace(z)
        A = self.J.plus_diagonal(self.sigma * self.units.stiffness)
        if xp is np and not np.isfinite(A.values).all():  # The host would raise.
            return np.zeros_like(z), np.int32(Status.INVALID_INPUT)
        data = Data(xp.where(wanted, w, 0), self.problem.box.shifted(z), xp.zeros_like(z))
        solution = solve_quietly(A, data, settings, monitor)
        return xp.asarray(solution.z), xp.asarray(solution._status)[()]

    def opposes(self, direction: Array) -> Array:
        """Whether it leads against −F, in the rows for which a bound gives F's sign a meaning."""
        z, w = self.point
        has_lower, has_upper = self.problem.box.sides(z)
        work = direction * self.units.columns * (w / self.units.rows)
        return namespace(z).where(has_lower | has_upper, work, 0).sum() > 0

    def searched(self, direction: Array, wanted: Array) -> tuple[Point, Array]:
        """The new point and the step's length: 1, or halved until it fits, or else 0."""
        problem, (z, w), J, units, _ = self
        xp = namespace(z)
        promised = norm(self._residual(z, w))
        first = units.merit(problem, self.point)
        response = J.matvec(direction)

        def tried(last: _Search) -> _Search:
            t = last.trial
            point = problem.at(problem.box.unshifted(z, t * direction))
            merit = units.merit(problem, point)
            residual = self._residual(*point)
            # Where the active set changes along the way, even the tangent's residual rises at first.
            misfit = norm(residual - self._residual(point.z, w + t * response))
            fits = (norm(residual) <= (1 - _ARMIJO * t) * promised) | (misfit <= _MISFIT * t * promised)
            taken = xp.where(t > 1, merit < last.merit, fits) & self._is_sound(point)
            onwards = (1 <= t) & (t < _LONGEST) & (merit < first) & ((t > 1) | (merit > _SLOW * first))
            longer = _Search(point, t, merit, 2 * t, onwards)
            return select(taken, longer, last._replace(trial=t / 2, going=(_SHORTEST < t) & (t <= 1)))

        one = xp.ones((), z.dtype)
        start = _Search(self.point, 0 * one, first, one, wanted)
        return while_loop(lambda last: last.going, tried, start)[:2]

    def _residual(self, y: Array, w: Array) -> Array:
        """That of the function with its proximal term, in the units of its own slopes."""
        pulled = w + self.sigma * self.units.stiffness * (y - self.point.z)
        return self.units.residual(self.problem, y, pulled / (1 + self.sigma))

    def _is_sound(self, point: Point) -> Array:
        """F is finite, and no row has been solved by an underflow, as exp(−z) would be."""
        faint = np.finfo(point.w.dtype).tiny / epsilon(point.w) ** 2
        unsolved = self.problem.box.residual(*self.point) != 0
        lost = unsolved & (self.units.stiffness < faint) & (point.w == 0)
        return point.is_finite & ~maximum(lost)
