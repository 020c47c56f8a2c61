"""A dense problem with any bounds as a well-scaled plain LCP, for pivoting."""

from typing import NamedTuple, Self

from ..._linear import DenseSystem
from ..._support.arrays import Array, power_of_two
from ..problem import Problem


class StandardForm(NamedTuple):
    """The LCP y ≥ 0, My + b ≥ 0, yᵀ(My + b) = 0, and the way back to z.

    With the default bounds, y is z in other units. Otherwise y = (s, t) has twice the length. s is
    the distance from the lower bound, or from the upper one if there is no lower one. t is the
    multiplier of a second bound, or the negative part of a free entry.

    `cover` marks the rows that Lemke's artificial variable relaxes.
    """

    M: Array
    b: Array
    cover: Array
    unit: Array

    @classmethod
    def of(cls, problem: Problem[DenseSystem]) -> Self:
        xp = problem.xp
        anchor, sign, free, boxed = _roles(problem)
        A = problem.A.matrix / power_of_two(problem.scale)[:, None]
        w = problem.affine(anchor) / power_of_two(problem.scale)
        unit = 1 / power_of_two(xp.max(xp.abs(A), axis=0))
        A = A * unit[None, :]
        # Each component gets units of its own, or a small one would drown in the others' rounding.
        size = power_of_two(*problem.components.peaks(problem.residual(anchor, w * unit) / unit))
        w = w / size
        unit = unit * size
        if problem.box.is_plain:
            return cls(A, w, xp.ones_like(w), unit)

        free = free.astype(w.dtype)
        boxed = boxed.astype(w.dtype)
        rows, columns = xp.concatenate([sign, -free]), xp.tile(A, (2, 2))
        coupling = xp.diag(boxed, len(w)) - xp.diag(boxed, -len(w))
        width = xp.where(boxed > 0, (problem.high - anchor) / unit, 0)
        b = xp.concatenate([sign * w, width - free * w + (1 - free - boxed)])
        cover = xp.concatenate([xp.ones_like(w), free])
        return cls(rows[:, None] * columns * rows[None, :] + coupling, b, cover, unit)

    def direction(self, problem: Problem[DenseSystem], y: Array) -> Array:
        """The change in z that a change y brings about."""
        xp = problem.xp
        n = len(self.unit)
        _, sign, free, _ = _roles(problem)
        return self.unit * (y if len(y) == n else sign * y[:n] - xp.where(free, y[n:], 0))

    def point(self, problem: Problem[DenseSystem], y: Array) -> Array:
        return problem.project(_roles(problem)[0] + self.direction(problem, y))

    def active(self, problem: Problem[DenseSystem], basic: Array) -> tuple[Array, Array]:
        """The entries at their lower and their upper bound, given which entries of y are basic."""
        n = len(self.unit)
        _, sign, free, boxed = _roles(problem)
        anchored = ~basic[:n] & ~free
        at_upper = anchored & (sign < 0) | boxed & basic[-n:]
        return anchored & ~at_upper, at_upper


def _roles(problem: Problem[DenseSystem]) -> tuple[Array, Array, Array, Array]:
    """The z at y = 0, the sign of s in z, and which entries are free or bounded on both sides."""
    xp = problem.xp
    has_lower, has_upper = problem.box.sides(problem.q)
    anchor = problem.box.corner(problem.q)
    sign = xp.where(has_upper & ~has_lower, -1, 1).astype(anchor.dtype)
    return anchor, sign, ~has_lower & ~has_upper, has_lower & has_upper
