"""The rows of a problem with contacts, and matrices that couple only those of one contact."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from .._support.arrays import Array, Map, namespace


class Contacts(NamedTuple):
    """The first rows are a `number` of groups of `dimension`, each with its normal row first."""

    number: int
    dimension: int

    @property
    def rows(self) -> int:
        return self.number * self.dimension

    def split(self, v: Array) -> tuple[list[Array], Array]:
        """Along the last axis: the contacts' entries in each direction, and the later rows."""
        table = v[..., : self.rows].reshape(*v.shape[:-1], *self)
        return [table[..., i] for i in range(self.dimension)], v[..., self.rows :]

    def join(self, directions: list[Array], rest: Array) -> Array:
        xp = namespace(rest)
        first = xp.stack(directions, axis=-1).reshape(*rest.shape[:-1], self.rows)
        return xp.concatenate([first, rest], axis=-1) if rest.shape[-1] else first

    # In a table, each later row counts as a contact too. Its tangents are zeros.

    def table(self, v: Array) -> Array:
        """With the first axis of v as two: the contact, and the direction."""
        xp = namespace(v)
        first = v[: self.rows].reshape(*self, *v.shape[1:])
        if len(v) == self.rows:
            return first
        padding = [(0, 0), (0, self.dimension - 1)] + [(0, 0)] * (v.ndim - 1)
        return xp.concatenate([first, xp.pad(v[self.rows :, None], padding)])

    def vector(self, table: Array) -> Array:
        first = table[: self.number].reshape(self.rows)
        later = table[self.number :, 0]
        return namespace(table).concatenate([first, later]) if len(later) else first

    def places(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each of n rows is in a table."""
        rows = np.arange(n, dtype=np.int32)
        own = np.minimum(rows, self.rows)
        return own // self.dimension + rows - own, own % self.dimension


class BlockDiagonal(NamedTuple):
    """A (count, dimension, dimension) array of `blocks`, and then the diagonal of the `rest`."""

    blocks: Array
    rest: Array

    @classmethod
    def of(cls, entries: list[list[Array]], rest: Array) -> Self:
        """`entries[i][j]` holds entry (i, j) of each contact's block."""
        xp = namespace(rest)
        table = xp.stack([entry for row in entries for entry in row], axis=1)
        return cls(table.reshape(len(table), len(entries), len(entries)), rest)

    @classmethod
    def probed(cls, product: Map, contacts: Contacts, like: Array) -> Self:
        """From one product for each direction."""
        direction = contacts.places(len(like))[1]
        units = ((direction == j).astype(like.dtype) for j in range(contacts.dimension))
        columns, rests = zip(*(contacts.split(product(unit)) for unit in units), strict=True)
        return cls.of([list(row) for row in zip(*columns, strict=True)], rests[0])

    @property
    def contacts(self) -> Contacts:
        return Contacts(*self.blocks.shape[:2])

    def __matmul__(self, v: Array) -> Array:
        """With a vector, or with a dense matrix."""
        if v.ndim == 1:
            return (self @ v[:, None])[:, 0]
        contacts = self.contacts
        own = v[: contacts.rows].reshape(*contacts, v.shape[1])
        terms = [self.blocks[:, :, j, None] * own[:, None, j] for j in range(contacts.dimension)]
        first = sum(terms[1:], terms[0]).reshape(contacts.rows, v.shape[1])
        later = self.rest[:, None] * v[contacts.rows :]
        return namespace(v).concatenate([first, later]) if len(later) else first

    def sparse(self, scale: Array, plus: float = 0.0) -> Any:
        """On the host, in CSR form: this matrix times diag(scale), plus a multiple of I."""
        count, dimension = contacts = self.contacts
        n = len(scale)
        own, later = scale[: contacts.rows].reshape(count, 1, dimension), scale[contacts.rows :]
        blocks = self.blocks * own + plus * np.eye(dimension)
        values = np.concatenate([blocks.ravel(), self.rest * later + plus])
        rows = np.arange(n + 1, dtype=np.int32)
        columns = rows[: contacts.rows].reshape(contacts).repeat(dimension, axis=0)
        columns = np.concatenate([columns.ravel(), rows[contacts.rows : n]])
        starts = rows + (dimension - 1) * np.minimum(rows, contacts.rows)
        return scipy.sparse.csr_array((values, columns, starts), (n, n))
