"""A dense problem with any bounds as a well-scaled plain LCP, for pivoting."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._arrays import power_of_two
from .._operators import DenseSystem
from .problem import Problem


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
        anchor, sign, free, boxed = _roles(problem)
        A = problem.A.matrix / power_of_two(problem.scale)[:, None]
        w = problem.affine(anchor) / power_of_two(problem.scale)
        unit = 1 / power_of_two(jnp.max(jnp.abs(A), axis=0))
        A = A * unit[None, :]
        if problem.lower is None and problem.upper is None:
            return cls(A, w, jnp.ones_like(w), unit)

        free, boxed = free.astype(w.dtype), boxed.astype(w.dtype)
        rows, columns = jnp.concatenate([sign, -free]), jnp.tile(A, (2, 2))
        coupling = jnp.diag(boxed, len(w)) - jnp.diag(boxed, -len(w))
        width = jnp.where(boxed, (problem.high - anchor) / unit, 0)
        b = jnp.concatenate([sign * w, width - free * w + (1 - free - boxed)])
        cover = jnp.concatenate([jnp.ones_like(w), free])
        return cls(rows[:, None] * columns * rows[None, :] + coupling, b, cover, unit)

    def direction(self, problem: Problem[DenseSystem], y: Array) -> Array:
        """The change in z that a change y brings about."""
        n = len(self.unit)
        _, sign, free, _ = _roles(problem)
        return self.unit * (y if len(y) == n else sign * y[:n] - jnp.where(free, y[n:], 0))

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
    has_lower, has_upper = problem.bounded
    anchor = jnp.where(has_lower, problem.low, jnp.where(has_upper, problem.high, 0))
    sign = jnp.where(has_upper & ~has_lower, -1, 1).astype(anchor.dtype)
    return anchor, sign, ~has_lower & ~has_upper, has_lower & has_upper
