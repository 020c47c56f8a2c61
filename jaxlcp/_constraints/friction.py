"""Contacts with Coulomb friction, followed by rows with bounds.

Alart and Curnier wrote the law as z = P(z − w), where P clips the normal entry at 0, and then the
tangential ones to the disc whose radius is μ times the result. P is no nearest-point projection:
that on the cone would let a sliding contact lift off.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._operators import Contacts, Vector, merged_labels
from .._support.arrays import Array, namespace, power_of_two
from .._support.checks import require_one_batch
from .._support.pytree import STATIC
from .base import Constraints
from .box import ORTHANT, Box
from .coulomb import by_contact


class Friction(Constraints):
    """`mu` has an entry for each contact. The contacts ignore their rows of `bounds`."""

    mu: Array
    bounds: Box
    dimension: int = dataclasses.field(metadata=STATIC)

    words: ClassVar[str] = "friction"

    @property
    def contacts(self) -> Contacts:
        return Contacts(self.mu.shape[-1], self.dimension)

    @property
    def box(self) -> Box:
        """Of the later rows."""
        sides = self.bounds.lower, self.bounds.upper
        return Box(*(None if side is None else side[..., self.contacts.rows :] for side in sides))

    @property
    def kind(self) -> Hashable:
        return self.contacts

    def project(self, x: Array) -> Array:
        (normal, *tangent), rest = self.contacts.split(x)
        normal = held_within(normal, 0, None)
        tangent = within_disc(tangent, self.mu * normal)[0]
        box = self.box
        return self.contacts.join([normal, *tangent], held_within(rest, box.low, box.upper))

    def residual(self, z: Vector, w: Vector) -> Vector:
        """Only a sliding contact's has any cancellation."""
        xp = namespace(z)
        (z_n, *z_t), z_rest = self.contacts.split(z)
        (w_n, *w_t), w_rest = self.contacts.split(w)
        x_t = [a - b for a, b in zip(z_t, w_t, strict=True)]
        on_disc, sticks = within_disc(x_t, self.mu * held_within(z_n - w_n, 0, None))
        tangent = [xp.where(sticks, b, a - p) for a, b, p in zip(z_t, w_t, on_disc, strict=True)]
        rest = self.box.residual(z_rest, w_rest)
        return self.contacts.join([xp.minimum(z_n, w_n), *tangent], rest)

    # How it joins rows

    def uniform(self, scale: Array) -> Array:
        """Only the tangents have to share a scale."""
        (normal, *tangent), rest = self.contacts.split(scale)
        largest = functools.reduce(namespace(scale).maximum, tangent)
        return self.contacts.join([normal] + [largest] * len(tangent), rest)

    def totals(self, v: Array) -> Array:
        """For each row, the sum of v over its contact."""
        (first, *others), rest = self.contacts.split(v)
        return self.contacts.join([sum(others, first)] * self.dimension, rest)

    def joined(self, labels: Array | None) -> Array | None:
        if labels is None:
            return None
        (normal, *_), rest = self.contacts.split(labels)
        return merged_labels(labels, self.contacts.join([normal] * self.dimension, rest))

    def with_bounds(self, change: Callable[[Array], Array]) -> Self:
        return self._replace(bounds=self.bounds.with_bounds(change))

    # Its input

    def checked(self, n: int) -> Constraints:
        mu = by_contact(self.mu, d := self.dimension, n)
        rows = d * mu.shape[-1]
        bounds = self.bounds.checked(n)
        if rows == 0:
            return bounds
        require_one_batch(mu, bounds.lower, bounds.upper)
        return type(self)(mu, bounds if rows < n else ORTHANT, d)

    def sound_rows(self, q: Array) -> Array:
        sound = (self.mu >= 0) & (self.mu < np.inf)
        rest = self.contacts.split(q)[1]
        later = jnp.broadcast_to(self.box.sound_rows(rest), rest.shape)
        return self.contacts.join([sound] * self.dimension, later)

    # What spares work, or sharpens a verdict

    @property
    def is_plain(self) -> bool:
        return self.bounds.is_plain

    @property
    def has_corner(self) -> bool:
        return self.bounds.has_corner

    def corner(self, like: Array) -> Array:
        directions, rest = self.contacts.split(namespace(like).zeros_like(like))
        return self.contacts.join(directions, self.box.corner(rest))

    def free(self, z: Array, step: Array) -> Array:
        (normal, *_), rest = self.contacts.split(z)
        rubs = [self.mu * normal > 0] * (self.dimension - 1)
        return self.contacts.join([normal > 0, *rubs], self.box.free(rest, rest))

    def held(self, z: Array, w: Array) -> Array:
        (z_n, *_), z_rest = self.contacts.split(z)
        (w_n, *_), w_rest = self.contacts.split(w)
        is_open = ORTHANT.held(z_n, w_n)
        return self.contacts.join([is_open] * self.dimension, self.box.held(z_rest, w_rest))

    def terms(self, product: Array, size: Array, scale: Array) -> Array:
        """The radius of a disc has μ times the rounding of its normal row."""
        xp = namespace(size)
        own = super().terms(product, size, scale)
        (normal, *tangent), _ = self.contacts.split(own)
        (of_normal, of_tangent, *_), _ = self.contacts.split(scale)
        radius = self.mu * normal * (of_tangent / xp.where(of_normal > 0, of_normal, np.inf))
        tangent = [xp.maximum(t, radius) for t in tangent]
        return self.contacts.join([normal, *tangent], self.contacts.split(product)[1])

    def off_kinks(self, x: Array, error: Array) -> Array:
        """A tie counts as closed rather than open, and as sticking rather than sliding."""
        (normal, *tangent), rest = self.contacts.split(x)
        (in_normal, in_tangent, *_), later = self.contacts.split(error)
        normal = jnp.where(abs(normal) < in_normal, in_normal, normal)
        reach = self.mu * (normal + in_normal) + in_tangent
        _, length, unit = _in_own_unit(tangent)
        sticks = (normal > 0) & (self.mu > 0) & (unit * length < reach)
        tangent = [jnp.where(sticks, 0, t) for t in tangent]
        return self.contacts.join([normal, *tangent], self.box.off_kinks(rest, later))

    def in_units(self, unit: Array) -> Self:
        """The set for z/unit, where the unit is uniform."""
        (normal, tangent, *_), _ = self.contacts.split(unit)
        bounds = jax.tree.map(lambda bound: bound / unit, self.bounds)
        return self._replace(mu=self.mu * (normal / tangent), bounds=bounds)


def held_within(x: Array, low: Array | float, high: Array | None) -> Array:
    """`clip`, but a tie has the derivative of the bound, and not the mean of both."""
    xp = namespace(x)
    raised = xp.where(x <= low, low, x)
    return raised if high is None else xp.where((x >= high) & (x > low), high, raised)


def within_disc(tangent: list[Array], radius: Array) -> tuple[list[Array], Array]:
    """The nearest point of the disc, and whether the given one was strictly inside."""
    xp = namespace(radius)
    scaled, length, unit = _in_own_unit(tangent)
    inside = unit * length < radius
    divisor = xp.where(inside | (length == 0), 1, length)
    pairs = zip(tangent, scaled, strict=True)
    return [xp.where(inside, t, radius * (own / divisor)) for t, own in pairs], inside


def _in_own_unit(vector: list[Array]) -> tuple[list[Array], Array, Array | float]:
    """The vector and its length in a unit, and that unit.

    Neither their squares nor the derivative of their quotient then overflow or underflow. That of
    the length is finite at 0.
    """
    if namespace(vector[0]) is np:
        return vector, functools.reduce(np.hypot, vector[1:], abs(vector[0])), 1.0
    peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, map(abs, vector)))
    unit = power_of_two(peak)
    scaled = [t / unit for t in vector]
    if len(scaled) == 1:
        return scaled, abs(scaled[0]), unit
    squares = scaled[0] ** 2 + scaled[1] ** 2
    return scaled, jnp.where(peak == 0, 0, jnp.sqrt(jnp.where(peak == 0, 1, squares))), unit
