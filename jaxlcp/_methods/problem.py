"""A complementarity problem as the methods see it."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._linear import System
from .._operators import Components, Storage, Vector, rowwise
from .._support.arrays import Array, clip, namespace

INFINITE = 1e20
"""A bound of this size is taken for a missing one wherever a method would shift z by it."""

ROUNDINGS = 8
"""A row of a product is wrong by at most about this many roundings of its terms."""

Active = tuple[Array, Array]
"""Which entries are at their lower bound, and which others at their upper one."""


def natural_residual(z: Vector, w: Vector, low: Array | float, high: Array | None) -> Vector:
    """z − clip(z − w, low, high), which is min(z, w) by default, in a form free of cancellation."""
    return rowwise(clip, w, None if high is None else z - high, z - low)


S = TypeVar("S", bound=Storage, covariant=True)


class Problem(NamedTuple, Generic[S]):
    """Find lower ≤ z ≤ upper with w = Az + q ≥ 0 where z < upper, and w ≤ 0 where z > lower.

    Vectors are in the row order of `A`. `scale` and `weight` are as in `Stored`. None stands
    for the default bounds, 0 and infinity, which then cost nothing.
    """

    A: S
    scale: Array
    q: Array
    lower: Array | None
    upper: Array | None
    components: Components
    weight: Array | None = None
    known_origin_w: Array | None = None

    @property
    def xp(self) -> Any:
        return namespace(self.q)

    @property
    def diagonal(self) -> Array:
        if self.A.has_entries:
            return self.A.diagonal
        if self.A.diagonal is None:
            raise TypeError(
                "the method reads A's diagonal, which this operator does not have; pass it to "
                "jaxlcp.matrix_free as `diagonal`"
            )
        return self.xp.broadcast_to(self.A.diagonal, self.q.shape)

    @property
    def low(self) -> Array:
        return self.xp.zeros((), self.q.dtype) if self.lower is None else self.lower

    @property
    def high(self) -> Array:
        return self.xp.full((), np.inf, self.q.dtype) if self.upper is None else self.upper

    @property
    def bounded(self) -> tuple[Array, Array]:
        """Which entries have a lower bound, and which an upper one."""
        shape = self.q.shape
        return (
            self.xp.broadcast_to(self.low > -INFINITE, shape),
            self.xp.broadcast_to(self.high < INFINITE, shape),
        )

    @property
    def is_plain(self) -> bool:
        return self.lower is None and self.upper is None

    @property
    def origin(self) -> Array:
        """The point of the box nearest to 0."""
        return self.project(self.xp.zeros_like(self.q))

    @property
    def corner(self) -> Array:
        """Each entry at its lower bound, or else at its upper one, or else at 0."""
        has_lower, has_upper = self.bounded
        return self.xp.where(has_lower, self.low, self.xp.where(has_upper, self.high, 0))

    @property
    def row_norms(self) -> Array:
        """`scale`, fit to divide by."""
        return self.xp.where(self.scale > 0, self.scale, 1)

    def project(self, z: Array) -> Array:
        return clip(z, self.low, self.upper)

    def extent(self, z: Array) -> Array:
        """Each entry's distance from 0 or from a bound, whichever is less. No shift enlarges it."""
        return self.xp.minimum(abs(z), self.xp.minimum(abs(z - self.low), abs(z - self.high)))

    def affine(self, z: Vector) -> Vector:
        return self.A.matvec(z) + self.q

    def precise_affine(self: "Problem[System]", z: Array) -> Array:
        return self.A.affine(z, self.q, self.components)

    @property
    def origin_w(self) -> Array:
        """w at the origin, which for the default bounds needs no product."""
        if self.known_origin_w is not None:
            return self.known_origin_w
        return self.q if self.is_plain else self.affine(self.origin)

    def residual(self, z: Vector, w: Vector) -> Vector:
        return natural_residual(z, w, self.low, self.upper)

    def active(self, z: Array, w: Array) -> Active:
        """The bounds that (z, w) makes active."""
        step = w / self.xp.maximum(self.scale, np.finfo(w.dtype).tiny)
        at_lower = (step >= z - self.low) & (self.low > -np.inf) | (self.low == self.high)
        return at_lower, (step <= z - self.high) & (self.high < np.inf) & ~at_lower

    def pin(self, z: Array, at_lower: Array, at_upper: Array) -> Array:
        return self.xp.where(at_lower, self.low, self.xp.where(at_upper, self.high, z))


AnyProblem = Problem[Any]
"""In a protocol, whose implementations each name the storage of their own layout."""
