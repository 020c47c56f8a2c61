"""A matrix as sweeps hold it that update all the rows of a contact together.

Each later row counts as a contact of its own, whose tangents are padding. Vectors stay in the
caller's order, and the sweep finds its way by tables of indices.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, namespace, with_zero_row
from ..._support.control import set_at
from ..._support.pytree import STATIC
from ..analysis.colouring import Colouring, adjacency, traced_order
from ..analysis.entries import ZERO, Entries, gather, to_fill
from ..analysis.pattern import Pattern
from ..block_diagonal import Contacts
from ..parts import dot
from ..storage import Point, Storage

Update = Callable[[Array, Array, Any], Array]
"""From some contacts' z, their Az and their share of the fields, to their next z."""

_FITTING = 0.75  # The share of the contacts whose rows fit one piece.
_STEP_COST = 100  # What starting on a group costs, in blocks of the matrix.


class ContactSweeps(Storage):
    """`coupling` holds each row's entry in the column of its own contact's normal."""

    contacts: Contacts = dataclasses.field(metadata=STATIC)
    coupling: Array

    def carried(self, z: Array) -> Array | None:
        """What its sweeps keep up to date beside z, if anything. It is linear in z."""
        return None

    def sweep(self, point: Point, update: Update, fields: Any) -> Point:
        """One pass, in which Az has the newest z.

        `update` sees tables, with a row for each contact. The `fields` are a pytree of such tables.
        """
        z, carried = self._sweep(self.contacts.table(point.z), point.carried, update, fields)
        return Point(self.contacts.vector(z), carried)

    def _sweep(self, z: Array, carried: Any, update: Update, fields: Any) -> tuple[Array, Any]:
        raise NotImplementedError


class DenseContacts(ContactSweeps):
    """The contacts take turns, in the given `order`."""

    matrix: Array
    order: Array

    @classmethod
    def of(cls, matrix: Array, contacts: Contacts, coloured: bool) -> Self:
        rows = np.arange(len(matrix))
        unit, direction = contacts.places(len(matrix))
        count = int(unit[-1]) + 1
        order = jnp.arange(count, dtype=jnp.int32)
        if coloured:
            linked = jnp.zeros((count, count), bool).at[unit[:, None], unit].max(matrix != 0)
            order = traced_order(linked)
        return cls(jnp.diagonal(matrix), contacts, matrix[rows, rows - direction], matrix, order)

    def matvec(self, v: Array) -> Array:
        return dot(self.matrix, v)

    def _sweep(self, z: Array, carried: None, update: Update, fields: Any) -> tuple[Array, None]:
        def turn(z: Array, given: tuple[Array, Array, Any]) -> tuple[Array, None]:
            i, rows, own = given
            return set_at(z, i, update(z[i], dot(rows, self.contacts.vector(z)), own)), None

        tables = self.contacts.table(self.matrix), fields
        turns = self.order, *jax.tree.map(lambda x: gather(x, self.order), tables)
        return jax.lax.scan(turn, z, turns)[0], None


class _Groups(NamedTuple):
    """Along the first axis, sets of contacts that do not touch. Padding names one more contact.

    Attributes:
        members: The contacts of a group.
        values: What their rows store, in pieces of one width. A piece holds the blocks of a few
            `columns` side by side, and has its `owner` among the members.
    """

    members: Array
    values: Array
    columns: Array
    owner: Array


class SparseContacts(ContactSweeps):
    """A loop over groups, for either executor. Its compile time does not depend on their number."""

    groups: _Groups

    @classmethod
    def plan(cls, pattern: Pattern, contacts: Contacts, coloured: bool) -> Self:
        rows, columns, slots = entries = pattern.entries
        unit, direction = contacts.places(pattern.n)
        count = int(unit[-1]) + 1
        graph = adjacency(Entries(unit[rows], unit[columns], slots), count)
        order, position, sizes = (Colouring.of if coloured else Colouring.by_levels)(graph)

        values, sources, owner = _pieces(entries, contacts, position, pattern.n)
        group = _grouping(np.bincount(owner, minlength=count) * sources.shape[1], sizes)
        within = Entries(group, order, order).ranks()
        by_group = functools.partial(_by_group, groups=group[-1] + 1)
        groups = _Groups(
            members=by_group(order, group, count),
            values=to_fill(by_group(values, group[owner], ZERO)),
            columns=by_group(sources, group[owner], count),
            owner=by_group(within[owner], group[owner], 0),
        )
        diagonal = entries.where(columns == rows).by_row(pattern.n)
        coupling = entries.where(columns == rows - direction[rows]).by_row(pattern.n)
        return cls(diagonal, contacts, coupling, groups)

    @classmethod
    def alike(cls, plans: Sequence[Self]) -> list[Self]:
        """Plans for the same rows, padded to one shape."""
        leaves = [jax.tree.leaves(plan.groups) for plan in plans]
        shapes = [np.max([x.shape for x in same], axis=0) for same in zip(*leaves, strict=True)]

        def padded(plan: Self, own: list[np.ndarray]) -> Self:
            count = plan.contacts.places(len(jax.tree.leaves(plan.diagonal)[0]))[0][-1] + 1
            members, values, columns, owner = (
                np.pad(x, [(0, more) for more in shape - x.shape], constant_values=blank)
                for x, shape, blank in zip(own, shapes, (count, ZERO, count, 0), strict=True)
            )
            return plan._replace(groups=_Groups(members, to_fill(values), columns, owner))

        return list(map(padded, plans, leaves))

    def matvec(self, v: Array) -> Array:
        z = with_zero_row(self.contacts.table(v))
        members, values, columns, owner = self.groups
        rows = namespace(z).take_along_axis(members, owner, axis=1)
        pieces = (x.reshape(-1, *x.shape[2:]) for x in (values, columns, rows))
        return self.contacts.vector(_product(*pieces, z=z, height=len(z))[:-1])

    def _sweep(self, z: Array, carried: None, update: Update, fields: Any) -> tuple[Array, None]:
        def turn(z: Array, given: tuple[_Groups, Any]) -> tuple[Array, None]:
            (members, *entries), own = given
            product = _product(*entries, z=z, height=len(members))
            return set_at(z, members, update(gather(z, members), product, own)), None

        z = with_zero_row(z)
        fields = jax.tree.map(lambda x: gather(with_zero_row(x), self.groups.members), fields)
        if namespace(z) is not np:
            return jax.lax.scan(turn, z, (self.groups, fields))[0][:-1], None
        leaves, structure = jax.tree.flatten((self.groups, fields))
        for own in zip(*leaves, strict=True):
            z = turn(z, jax.tree.unflatten(structure, own))[0]
        return z[:-1], None


class ContactPlanner(NamedTuple):
    """Equal ones are one key, under which a pattern keeps its plan."""

    contacts: Contacts
    coloured: bool

    def __call__(self, pattern: Pattern) -> SparseContacts:
        return SparseContacts.plan(pattern, *self)


def _pieces(
    entries: Entries, contacts: Contacts, position: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slots and columns of each piece, and its owner's `position`, by which they are sorted.

    Most contacts fill one piece. One that touches many others gets several, and pads no other.
    """
    unit, direction = contacts.places(n)
    count = len(position)
    rows, columns, slots = entries
    keys = position[unit[rows]].astype(np.int64) * count + unit[columns]
    keys, block = np.unique(keys, return_inverse=True)
    owner, column = np.divmod(keys, count)
    width = max(int(np.quantile(np.bincount(owner, minlength=count), _FITTING)), 1)
    place = Entries(owner, column, column).ranks() % width
    piece = np.cumsum(opens := place == 0) - 1
    d = contacts.dimension
    values = np.full((opens.sum(), d, width * d), ZERO, np.int32)
    values[piece[block], direction[rows], d * place[block] + direction[columns]] = slots
    return values, _by_group(column, piece, count, len(values), width), owner[opens]


def _grouping(lengths: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The group of each contact, for rows of these lengths in colours of these sizes.

    Colours are cut into pieces, or all would be padded to the size of the largest.
    """
    colour = np.repeat(np.arange(len(sizes)), sizes)
    before = np.cumsum(lengths) - lengths
    before -= before[(np.cumsum(sizes) - sizes)[colour]]

    def cut(most: float) -> np.ndarray:
        return np.cumsum(np.r_[False, (np.diff(colour) != 0) | (np.diff(before // most) != 0)])

    def cost(group: np.ndarray) -> float:
        return (group[-1] + 1) * (_STEP_COST + np.bincount(group, lengths).max())

    return min(map(cut, np.geomspace(1, before.max() + 1, 16)), key=cost)


def _by_group(
    values: np.ndarray, group: np.ndarray, blank: int, groups: int, least: int = 1
) -> np.ndarray:
    """A table with a row for each group, from values that are sorted by group."""
    ranks = Entries(group, values, values).ranks()
    table = np.full((groups, (ranks + 1).max(initial=least), *values.shape[1:]), blank, np.int32)
    table[group, ranks] = values
    return table


def _product(values: Array, columns: Array, rows: Array, *, z: Array, height: int) -> Array:
    x = gather(z, columns).reshape(len(values), -1)
    if isinstance(x, np.ndarray):
        terms = np.einsum("kij,kj->ik", values, x)
        return np.stack([np.bincount(rows, each, height) for each in terms], axis=1)
    return jax.ops.segment_sum((values * x[:, None]).sum(axis=2), rows, height)
