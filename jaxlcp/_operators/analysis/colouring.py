"""Colourings of a sparsity pattern: rows of one colour do not depend on one another."""

import functools
import itertools
import operator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..._support.arrays import Array
from ..._support.control import set_at
from ..splittings.levels import levels
from .entries import Entries


def adjacency(entries: Entries, n: int) -> scipy.sparse.csr_array:
    """The graph that joins i and j, for i ≠ j, where aᵢⱼ or aⱼᵢ is stored."""
    off = entries.where(entries.rows != entries.columns)
    edges = np.ones(len(off.rows), np.int8), (off.rows, off.columns)
    graph = scipy.sparse.csr_array(edges, shape=(n, n))
    return graph + graph.T


class Colouring(NamedTuple):
    """The rows sorted by colour, the position of each row among them, and each colour's size."""

    order: np.ndarray
    position: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, graph: scipy.sparse.csr_array) -> Self:
        """Red and black where two colours suffice, and otherwise first fit."""
        colours = two_sides(graph)
        return cls.grouping(_first_fit(graph) if colours is None else colours.astype(np.int8))

    @classmethod
    def by_levels(cls, graph: scipy.sparse.csr_array) -> Self:
        """Many colours, in whose order a sweep is the one in natural order."""
        earlier: Any = scipy.sparse.tril(graph, format="csr").tocoo()
        entries = Entries(earlier.row, earlier.col, earlier.data)
        return cls.grouping(levels(entries, len(graph.indptr) - 1).astype(int))

    @classmethod
    def grouping(cls, colours: np.ndarray) -> Self:
        order = np.argsort(colours, kind="stable").astype(np.int32)
        return cls(order, inverse(order), np.bincount(colours))


def inverse(order: np.ndarray) -> np.ndarray:
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def two_sides(apart: Any, together: Any = None) -> np.ndarray | None:
    """A side for each node, such that only the edges of `apart` cross; None if impossible."""
    n = apart.shape[0]
    # In the double cover, the two copies of a node fall apart just if it is on no odd cycle.
    cover = scipy.sparse.block_array([[together, apart], [apart, together]], format="csr")
    part = scipy.sparse.csgraph.connected_components(cover, directed=False)[1]
    return part[:n] > part[n:] if np.all(part[:n] != part[n:]) else None


def _first_fit(graph: scipy.sparse.csr_array) -> np.ndarray:
    earlier = scipy.sparse.csr_array(scipy.sparse.tril(graph))
    starts, neighbours = (np.ravel(x).tolist() for x in (earlier.indptr, earlier.indices))
    colours = [0] * (len(starts) - 1)
    for i in range(len(colours)):
        taken = {colours[j] for j in neighbours[starts[i] : starts[i + 1]]}
        while colours[i] in taken:
            colours[i] += 1
    return np.array(colours)


def column_colours(columns: scipy.sparse.csr_array) -> np.ndarray:
    """First fit, such that no two columns of one colour share a row. It takes the transpose."""
    starts, rows = (np.ravel(x).tolist() for x in (columns.indptr, columns.indices))
    taken = [0] * (len(starts) - 1)  # For each row, a bit for each colour that it has met.
    colours = []
    for start, end in itertools.pairwise(starts):
        own = rows[start:end]
        met = functools.reduce(operator.or_, map(taken.__getitem__, own), 0)
        first = ~met & (met + 1)
        for i in own:
            taken[i] |= first
        colours.append(first.bit_length() - 1)
    return np.array(colours, np.int32)


def traced_order(matrix: Array) -> Array:
    """The order that `Colouring` gives the nonzeros of a dense matrix, found on the device."""
    n = len(matrix)
    graph = ((matrix != 0) | (matrix.T != 0)) & ~jnp.eye(n, dtype=bool)
    blank = jnp.full(n, n, jnp.int32)

    def flood(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sides, visited = carry
        i = jnp.argmin(jnp.where(visited, n + 1, sides))
        side = jnp.where(sides[i] == n, 0, sides[i])
        sides = jnp.where(graph[i] & (sides == n), 1 - side, sides)
        return set_at(sides, i, side), set_at(visited, i, True)

    def fit(i: Array, colours: Array) -> Array:
        taken = jnp.zeros(n + 1, bool).at[jnp.where(graph[i], colours, n)].set(True)
        return set_at(colours, i, jnp.int32(jnp.argmin(taken)))

    sides, _ = jax.lax.fori_loop(0, n, flood, (blank, jnp.zeros(n, bool)))
    clash = jnp.any(graph & (sides[:, None] == sides[None, :]))
    return jnp.argsort(jnp.where(clash, jax.lax.fori_loop(0, n, fit, blank), sides), stable=True)
