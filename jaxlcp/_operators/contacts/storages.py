"""What sweeps ask of a matrix, from groups of contacts."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from ..._support.arrays import Array
from ..._support.control import fenced
from ..block_diagonal import Contacts
from ..splittings.by_contacts import ContactSweeps, Update
from ..storage import Rule, Splitting
from .groups import Factors, Groups


class FrictionGroups(ContactSweeps):
    """It carries the velocities M⁻¹Jᵀz from sweep to sweep."""

    groups: Groups

    has_entries: ClassVar[bool] = False

    @classmethod
    def of(cls, factors: Factors, world: int, contacts: Contacts, coloured: bool) -> Self:
        factors = factors.by_rows_after(contacts.number)
        groups = Groups.of(factors, factors.members(world, coloured), world)
        diagonal, coupling = map(contacts.vector, groups.own_blocks())
        return cls(diagonal, contacts, coupling, groups)

    def matvec(self, v: Array) -> Array:
        return self.contacts.vector(self.groups.product(self.contacts.table(v)))

    def carried(self, z: Array) -> Array:
        return self.groups.velocities(self.contacts.table(z))

    def _sweep(self, z: Array, carried: Any, update: Update, fields: Any) -> tuple[Array, Array]:
        def turn(velocities: Array, given: tuple[Factors, Array, Any]) -> tuple[Array, Array]:
            factors, z, own = given
            new = fenced(update, z, factors.relative(velocities) + factors.compliance * z, own)
            return factors.pushed(velocities, new - z), new

        groups = self.groups
        turns = groups.factors, *jax.tree.map(groups.grouped, (z, fields))
        velocities, z = jax.lax.scan(turn, carried, turns)
        return groups.ungrouped(z), velocities


class RowGroups(Splitting):
    """For bounds. The rows of a slot take turns.

    The diagonal is that with the masses split, and the lower part joins a group to earlier ones.
    The upper part is the rest of A, and so is no triangle if a group's contacts share a body.
    """

    groups: Groups

    has_entries: ClassVar[bool] = False

    @classmethod
    def of(cls, factors: Factors, world: int, coloured: bool) -> Self:
        d = factors.J.shape[2]
        members = factors.members(world, coloured)
        rows = d * members[:, None] + jnp.arange(d, dtype=jnp.int32)[:, None]
        rows = jnp.minimum(rows, d * len(factors.J)).reshape(-1, members.shape[1])
        groups = Groups.of(factors.by_rows(), rows, world)
        return cls(groups.own_blocks()[0][:, 0], groups)

    def matvec(self, v: Array) -> Array:
        return self.groups.product(v[:, None])[:, 0]

    def lower(self, v: Array) -> Array:
        return self.substitute(Rule(v, jnp.zeros_like(v)))[1]

    def upper(self, v: Array) -> Array:
        def turn(velocities: Array, given: tuple[Factors, Array]) -> tuple[Array, Array]:
            factors, v = given
            velocities = factors.pushed(velocities, v)
            return velocities, factors.relative(velocities) + factors.compliance * v

        groups = self.groups
        turns = groups.factors, groups.grouped(v[:, None])
        with_diagonal = jax.lax.scan(turn, groups.at_rest, turns, reverse=True)[1]
        return groups.ungrouped(with_diagonal)[:, 0] - self.diagonal * v

    def substitute(self, rule: Rule) -> tuple[Array, Array]:
        def turn(velocities: Array, given: tuple[Factors, Rule]) -> tuple[Array, Any]:
            factors, own = given
            s = factors.relative(velocities)[:, 0]
            v = own(s)
            return factors.pushed(velocities, v[:, None]), (v, s)

        groups = self.groups
        n = len(self.diagonal)
        rules = jax.tree.map(lambda x: groups.grouped(jnp.broadcast_to(x, n)), rule)
        v, s = jax.lax.scan(turn, groups.at_rest, (groups.factors, rules))[1]
        return groups.ungrouped(v), groups.ungrouped(s)

    def solve_upper(self, pivot: Array, b: Array) -> Array:
        raise TypeError(
            "solve_backward needs the entries of A, which jaxlcp.contacts does not hold"
        )
