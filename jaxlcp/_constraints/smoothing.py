"""Coulomb's law with its kinks rounded off, and the derivative of that.

Each |x| in the projection becomes √(x² + 4τ²), as in the function of Chen, Harker, Kanzow and
Smale. A tangent of length s, projected on a disc of radius r, has length (|s + r| − |s − r|)/2.
Lengths are squared as they are, so x and τ have to be in units in which they are moderate.
"""

from typing import NamedTuple, Self

import numpy as np

from .._operators import BlockDiagonal
from .._support.arrays import Array, clip, epsilon, namespace
from .friction import Friction

_FAR = 0.4  # As a power of the largest number: a distance whose square still leaves room.


class _Clipped(NamedTuple):
    value: Array
    slope: Array

    @classmethod
    def of(cls, x: Array, low: Array | float, high: Array | None, width: Array) -> Self:
        bump, slope = _bump(x - low, width)
        if high is not None:
            upper_bump, upper_slope = _bump(x - high, width)
            bump = bump - upper_bump
            slope = slope - upper_slope
        return cls(clip(x, low, high) + bump, slope)


def _bump(x: Array, width: Array) -> tuple[Array, Array]:
    """What the smooth max(x, 0) exceeds the true one by, and its slope. `width` is 4τ²."""
    xp = namespace(x)
    far = float(np.finfo(x.dtype).max) ** _FAR
    size = xp.minimum(abs(x), far)
    root = xp.sqrt(size * size + width)
    bump = width / (2 * (root + size))
    return bump, xp.where(x > 0, 1 - bump / root, bump / root)


class Smoothed(NamedTuple):
    """The smooth projection at x, which may have leading axes. τ is uniform, and 0 is allowed."""

    law: Friction
    normal: _Clipped
    rest: _Clipped
    tangent: list[Array]
    length: Array
    outer: Array
    inner: Array

    @classmethod
    def at(cls, law: Friction, x: Array, tau: Array) -> Self:
        xp = namespace(x)
        (width, *_), later_width = law.contacts.split(4 * tau**2 + epsilon(x) ** 4)
        (normal, *tangent), rest = law.contacts.split(x)
        normal = _Clipped.of(normal, 0, None, width)
        rest = _Clipped.of(rest, law.box.low, law.box.upper, later_width)
        length = xp.sqrt(sum(t * t for t in tangent))
        radius = law.mu * normal.value
        outer, inner = (xp.sqrt(gap * gap + width) for gap in (length + radius, length - radius))
        return cls(law, normal, rest, tangent, length, outer, inner)

    @property
    def value(self) -> Array:
        share = self._share
        tangent = [share * t for t in self.tangent]
        return self.law.contacts.join([self.normal.value, *tangent], self.rest.value)

    @property
    def derivative(self) -> BlockDiagonal:
        """For one x. Across its own direction a tangent is only scaled, by its share."""
        xp = namespace(self.length)
        radius = self.law.mu * self.normal.value
        outer, inner = (self.length + radius) / self.outer, (self.length - radius) / self.inner
        by_normal = (outer + inner) / 2 * self.law.mu * self.normal.slope
        share = self._share
        along = (outer - inner) / 2 - share
        direction = [t / xp.where(self.length > 0, self.length, 1) for t in self.tangent]
        blocks = [[self.normal.slope] + [xp.zeros_like(share)] * len(direction)]
        for i, u in enumerate(direction):
            row = [along * u * v + (share if i == j else 0) for j, v in enumerate(direction)]
            blocks.append([by_normal * u, *row])
        return BlockDiagonal.of(blocks, self.rest.slope)

    @property
    def _share(self) -> Array:
        """(outer − inner)/2 over the length, in a form free of cancellation."""
        return 2 * self.law.mu * self.normal.value / (self.outer + self.inner)
