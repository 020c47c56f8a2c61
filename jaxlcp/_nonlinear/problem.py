"""A nonlinear complementarity problem, and the ways round points at which F is not finite."""

from typing import NamedTuple

import numpy as np

from .._constraints import Box
from .._support.arrays import Array, clip, epsilon, int32, namespace
from .._support.control import select, while_loop
from .._support.norms import norm
from .._support.pseudo_random import pseudo_random
from .._support.reductions import every, maximum
from .function import Function
from .jacobian import Columns, Slopes, slopes

# A start is moved by so much of its size, then ten times as far the other way, and so on.
_FIRST_MOVE, _GROWTH, _MOVES = 1e-3, -10.0, 14
_NUDGE = 0.5  # As a power of ε: how far from an infinite slope a finite one is taken.


class Point(NamedTuple):
    """z, which is within the bounds, and w = F(z)."""

    z: Array
    w: Array

    @property
    def is_finite(self) -> Array:
        xp = namespace(self.z)
        return every(xp.isfinite(self.z) & xp.isfinite(self.w))


class Nonlinear(NamedTuple):
    """Find the z in the box for which z = project(z − F(z))."""

    F: Function
    box: Box
    columns: Columns

    def at(self, z: Array) -> Point:
        """Every value of F comes from here, so none is taken outside the bounds."""
        z = self.box.project(z)
        return Point(z, self.F(z))

    def residual(self, point: Point) -> Array:
        return norm(self.box.residual(*point))

    def started(self, z0: Array) -> Point:
        """The start; or if F is not finite there, the first point on a way out where it is."""
        xp = namespace(z0)
        z0 = self.box.project(z0)

        def moved(last: tuple[Array, Array, Point]) -> tuple[Array, Array, Point]:
            k, share, _ = last
            point = self.at(self.aside(z0, share))
            return k + 1, xp.where(k == 0, _FIRST_MOVE, _GROWTH * share), point

        unknown = Point(z0, xp.full_like(z0, np.inf))
        first = int32(0), xp.zeros((), z0.dtype), unknown
        point = while_loop(lambda last: (last[0] <= _MOVES) & ~last[2].is_finite, moved, first)[2]
        return select(point.is_finite, point, unknown)

    def aside(self, z: Array, share: Array | float) -> Array:
        """z with each entry moved by about this share of the largest, but not on to a bound.

        The moves are uneven, since F may be singular wherever two entries are equal.
        """
        xp = namespace(z)
        move = share * size_of(z) * abs(pseudo_random(z, 0))
        room = (self.box.low - z) / 2, (self.box.high - z) / 2
        onwards = clip(move, *room)
        return z + xp.where(onwards == 0, clip(-move, *room), onwards)

    def slopes_near(self, z: Array, beside: Array | None = None) -> tuple[Slopes, Array]:
        """The slopes at z, or if one is not finite, at a point `beside` it; and which it was."""
        beside = self.aside(z, epsilon(z) ** _NUDGE) if beside is None else beside

        def taken(last: tuple[Array, Slopes]) -> tuple[Array, Slopes]:
            k, _ = last
            return k + 1, slopes(self.F, self.columns, select(k == 0, z, beside))

        first = int32(0), Slopes.blank(self.columns, z)
        trips, found = while_loop(lambda last: (last[0] < 2) & ~last[1].finite, taken, first)
        return found, trips > 1


def size_of(z: Array) -> Array:
    """The largest entry. At z = 0 there is nothing to go by but 1."""
    size = maximum(abs(z))
    return namespace(z).where(size > 0, size, 1)
