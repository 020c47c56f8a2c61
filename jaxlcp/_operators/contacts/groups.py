"""Contacts in groups, which a sweep takes in turn while it carries the bodies' velocities along.

The contacts of a group are updated together. If m of them share a body, each sees 1/m of its mass,
as in the mass splitting of Tonge, Benevolenski and Voroshilov. Since (Σxᵢ)² ≤ mΣxᵢ², their steps
together overshoot no more than one alone would. With m = 1 that is Gauss–Seidel. Only the lengths
of the steps change, and not the solutions.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from ..._support.arrays import Array, with_zero_row
from ..analysis.entries import gather
from .colouring import coloured
from .products import paired, pushed, relative


class Factors(NamedTuple):
    """Along the leading axes, what each slot adds to A.

    Attributes:
        J, response: Its blocks of J and of (M⁻¹Jᵀ)ᵀ.
        bodies: Its two rows in a table of velocities.
        compliance: For each of its rows.
    """

    J: Array
    response: Array
    bodies: Array
    compliance: Array

    @property
    def moves(self) -> Array:
        """Whether it can move each of its bodies."""
        return (self.response != 0).any(axis=(-2, -1))

    def relative(self, velocities: Array) -> Array:
        return relative(self.J, self.bodies, velocities)

    def pushed(self, velocities: Array, z: Array) -> Array:
        return pushed(velocities, self.response, self.bodies, z)

    def by_rows(self) -> Self:
        """With a slot for each row."""
        _, _, d, k = self.J.shape
        J, response = (jnp.swapaxes(x, 1, 2).reshape(-1, 2, 1, k) for x in self[:2])
        bodies = jnp.repeat(self.bodies, d, axis=0)
        return type(self)(J, response, bodies, self.compliance.reshape(-1, 1))

    def by_rows_after(self, count: int) -> Self:
        """As in a table of `Contacts`: each later row has a slot, with zeros for its tangents."""
        if count == len(self.J):
            return self

        def joined(whole: Array, later: Array) -> Array:
            missing = [(0, a - b) for a, b in zip(whole.shape[1:], later.shape[1:], strict=True)]
            return jnp.concatenate([whole[:count], jnp.pad(later, [(0, 0), *missing])])

        return jax.tree.map(joined, self, jax.tree.map(lambda x: x[count:], self).by_rows())

    def members(self, world: int, is_coloured: bool) -> Array:
        """A table with the slots of each group. In natural order, each slot is one."""
        if is_coloured:
            return coloured(jnp.where(self.moves, self.bodies, world), world)
        return jnp.arange(len(self.J), dtype=jnp.int32)[:, None]


class Groups(NamedTuple):
    """The factors, with the two axes of `members`, whose padding moves nothing.

    Attributes:
        places: Where each slot is in that table.
        at_rest: Zeros for the velocities.
    """

    factors: Factors
    members: Array
    places: Array
    at_rest: Array

    @classmethod
    def of(cls, factors: Factors, members: Array, world: int) -> Self:
        J = factors.J
        numbers = jnp.arange(members.size, dtype=jnp.int32)
        places = numbers[: len(J)].at[members.ravel()].set(numbers, mode="drop")
        grouped = jax.tree.map(lambda x: gather(with_zero_row(x), members), factors)
        return cls(grouped, members, places, jnp.zeros((world + 1, J.shape[-1]), J.dtype))

    def grouped(self, table: Array) -> Array:
        """From a table with a row for each slot. The padding repeats the last."""
        return gather(table, jnp.minimum(self.members, len(table) - 1))

    def ungrouped(self, table: Array) -> Array:
        return gather(table.reshape(-1, *table.shape[2:]), self.places)

    def velocities(self, z: Array) -> Array:
        """M⁻¹Jᵀz, for a table z."""
        return self.factors.pushed(self.at_rest, self.grouped(z))

    def product(self, z: Array) -> Array:
        """Az, as tables."""
        factors = self.factors
        return self.ungrouped(
            factors.relative(self.velocities(z)) + factors.compliance * self.grouped(z)
        )

    def own_blocks(self) -> tuple[Array, Array]:
        """Of each slot's block of A, with the masses split: the diagonal, and the first column.

        A row of zeros gets the slot's largest entry to divide by, or else 1.
        """
        J, response, bodies, compliance = self.factors
        groups, width = self.members.shape
        if width > 1:
            index = jnp.arange(groups)[:, None, None], bodies
            counts = jnp.zeros((groups, len(self.at_rest)), J.dtype)
            sharing = counts.at[index].add(self.factors.moves.astype(J.dtype))[index]
            J = J * jnp.maximum(sharing, 1)[..., None, None]
        diagonal, column = (
            jnp.add(*jnp.unstack(paired(J, x), axis=2)) for x in (response, response[..., :1, :])
        )
        diagonal += compliance
        largest = diagonal.max(axis=-1, keepdims=True)
        diagonal = jnp.where(diagonal == 0, jnp.where(largest == 0, 1, largest), diagonal)
        return self.ungrouped(diagonal), self.ungrouped(column)
