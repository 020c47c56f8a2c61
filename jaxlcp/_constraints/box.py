"""Bounds on each entry."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._operators import Vector, rowwise
from .._support.arrays import Array, clip, is_readable, namespace
from .._support.checks import as_vector, require, require_one_batch
from .base import Constraints

INFINITE = 1e20
"""A bound of this size is taken for a missing one wherever a method would shift z by it."""

Active = tuple[Array, Array]
"""Which entries are at their lower bound, and which others at their upper one."""


class Box(Constraints):
    """lower ≤ z ≤ upper. None stands for each default, 0 and infinity, which then costs nothing."""

    lower: Array | None = None
    upper: Array | None = None

    can_shift: ClassVar[bool] = True

    @property
    def low(self) -> Array | float:
        return 0.0 if self.lower is None else self.lower

    @property
    def high(self) -> Array | float:
        return np.inf if self.upper is None else self.upper

    def project(self, x: Array) -> Array:
        return clip(x, self.low, self.upper)

    def residual(self, z: Vector, w: Vector) -> Vector:
        """min(z, w) by default, in a form free of cancellation."""
        return rowwise(clip, w, None if self.upper is None else z - self.upper, z - self.low)

    def uniform(self, scale: Array) -> Array:
        return scale

    def joined(self, labels: Array | None) -> Array | None:
        return labels

    def with_bounds(self, change: Callable[[Array], Array]) -> Self:
        return jax.tree.map(change, self)

    def checked(self, n: int) -> Self:
        lower = None if _is_default(self.lower, 0) else as_vector(self.lower, "lower", n)
        upper = None if _is_default(self.upper, np.inf) else as_vector(self.upper, "upper", n)
        box = type(self)(lower, upper)
        if not box.is_plain and is_readable(lower, upper):
            low, high = np.asarray(box.low), np.asarray(box.high)
            require(low < np.inf, low, "lower must be a number or -inf, not NaN or +inf")
            if upper is not None:
                require_one_batch(lower, upper)
                require(high > -np.inf, high, "upper must be a number or +inf, not NaN or -inf")
                require(low <= high, high, "upper must not be below lower")
        return box

    def sound_rows(self, q: Array) -> Array:
        low, high = self.low, self.high
        return namespace(q).asarray((low <= high) & (low < np.inf) & (high > -np.inf))

    @property
    def is_plain(self) -> bool:
        return self.lower is None and self.upper is None

    @property
    def has_corner(self) -> bool:
        return self.lower is not None

    def corner(self, like: Array) -> Array:
        """Each entry at its lower bound, or else at its upper one, or else at 0."""
        xp = namespace(like)
        has_lower, has_upper = self.sides(like)
        return xp.where(has_lower, self.low, xp.where(has_upper, self.high, xp.zeros_like(like)))

    def free(self, z: Array, step: Array) -> Array:
        return (self.low < z) & (z < self.high)

    def held(self, z: Array, w: Array) -> Array:
        held = (z <= self.low) & (w >= 0)
        return held if self.upper is None else held | (z >= self.upper) & (w <= 0)

    def terms(self, product: Array, size: Array, scale: Array) -> Array:
        return product

    def is_undecided(self, z: Array, w: Array) -> Array:
        """Whether some entry is at a bound that its w would free it from."""
        low, high = self.low, self.high
        return namespace(z).any((low < high) & ((z == low) & (w < 0) | (z == high) & (w > 0)))

    def off_kinks(self, x: Array, error: Array) -> Array:
        """A tie counts as free."""
        inset = jnp.minimum(error, (self.high - self.low) / 2)
        tied = (x > self.low - inset) & (x < self.high + inset)
        return jnp.where(tied, clip(x, self.low + inset, self.high - inset), x)

    def shifted(self, centre: Array) -> Self:
        return type(self)(self.low - centre, None if self.upper is None else self.upper - centre)

    def unshifted(self, centre: Array, change: Array) -> Array:
        """An entry whose change ends at a bound gets that bound exactly."""
        at_bounds = change <= self.low - centre, change >= self.high - centre
        return self.pin(self.project(centre + change), *at_bounds)

    # What only methods for boxes ask

    def sides(self, like: Array) -> tuple[Array, Array]:
        """Which entries have a lower bound, and which an upper one."""
        xp = namespace(like)
        has_lower = xp.broadcast_to(self.low > -INFINITE, like.shape)
        return has_lower, xp.broadcast_to(self.high < INFINITE, like.shape)

    def active(self, z: Array, step: Array) -> Active:
        """The bounds that z − step reaches."""
        low, high = self.low, self.high
        at_lower = (step >= z - low) & (low > -np.inf) | (low == high)
        return at_lower, (step <= z - high) & (high < np.inf) & ~at_lower

    def pin(self, z: Array, at_lower: Array, at_upper: Array) -> Array:
        xp = namespace(z)
        return xp.where(at_lower, self.low, xp.where(at_upper, self.high, z))

    def extent(self, z: Array) -> Array:
        """Each entry's distance from 0 or from a bound, whichever is less. No shift enlarges it."""
        xp = namespace(z)
        return xp.minimum(abs(z), xp.minimum(abs(z - self.low), abs(z - self.high)))


ORTHANT = Box()
"""z ≥ 0."""


def as_box(constraints: Constraints) -> Box:
    if not isinstance(constraints, Box):
        raise TypeError(f"this needs bounds on each entry, and cannot take {constraints.words}")
    return constraints


def _is_default(bound: Any, default: float) -> bool:
    return bound is None or (isinstance(bound, int | float | np.number) and bound == default)
