"""Solves in XLA with a dense matrix that may be singular."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..._operators import dot, gather
from ..._support.arrays import Array, epsilon
from ..._support.control import any_member, as_batched
from ..._support.flow import Flow
from ..._support.reductions import near_argmax

_NOISE = 0.85  # As a power of ε: 11 roundings in float32. Those of an exact zero reach about 2.


def noise_level(like: Array) -> float:
    """The share of its terms' size below which a sum cannot be told from zero."""
    return epsilon(like) ** _NOISE


def term_sizes(matrix: Array) -> Array:
    """What each entry's rounding is relative to.

    An entry of J Jᵀ is a sum of terms as large as √(aᵢᵢaⱼⱼ), however small it comes out.
    """
    root = jnp.sqrt(abs(jnp.diagonal(matrix)))
    return jnp.where(matrix == 0, 0, jnp.maximum(abs(matrix), root[:, None] * root[None]))


class GeneralisedInverse(NamedTuple):
    """The inverse of a regular block of the full rank. It solves any system that is consistent.

    Attributes:
        table: What Gauss–Jordan exchanges have made of y = Ax.
        row_of: Which y each x was exchanged for, or −1.
    """

    table: Array
    row_of: Array

    @classmethod
    def blank(cls, matrix: Array) -> Self:
        """That of an empty block."""
        return cls(matrix, np.full(len(matrix), -1, np.int32))

    def solve(self, b: Array) -> Array:
        return dot(self.moves, dot(self.table, dot(self.moves, b)))

    def solve_transposed(self, b: Array) -> Array:
        return dot(self.moves.T, dot(self.table.T, dot(self.moves.T, b)))

    @property
    def moves(self) -> Array:
        """The matrix that takes each y to the place of its x."""
        rows = np.arange(len(self.table), dtype=np.int32)
        return (self.row_of[:, None] == rows[None]).astype(self.table.dtype)


class Elimination(NamedTuple):
    """The exchanges that make a `GeneralisedInverse`.

    `variance` is that of each entry's rounding error, in units of ε². An entry within its error is
    no pivot, so the rank does not depend on the units of a row or a column.
    """

    table: Array
    row_of: Array
    variance: Array

    @classmethod
    def of(cls, matrix: Array, priority: Array, flow: Flow) -> Self:
        """Rows and columns of a low `priority` come last, and those of none are left out."""

        def exchange(carry: tuple[Self, Array, Array]) -> tuple[Self, Array, Array]:
            last, rows, _ = carry
            i, j, found = last._pivot(rows, jnp.where(last.row_of < 0, priority, 0))
            taken = (np.arange(len(rows), dtype=np.int32) == i) & found
            return last._exchanged(i, j, found), jnp.where(taken, 0, rows), found

        blank = cls(*GeneralisedInverse.blank(matrix), term_sizes(matrix) ** 2)
        first = as_batched((blank, priority, jnp.asarray(True)), priority[0])
        return flow.idling_loop(lambda carry: any_member(carry[2]), exchange, first)[0]

    @property
    def inverse(self) -> GeneralisedInverse:
        return GeneralisedInverse(self.table, self.row_of)

    def null_vector(self, guess: Array) -> tuple[Array, Array]:
        """An x that the block maps to 0, and all of Ax. What is only rounding comes out as 0.

        It agrees with `guess`, a vector on the block, wherever the block leaves a choice.
        """
        chosen = jnp.where(self.row_of < 0, guess, 0)
        response = _significant(dot(self.table, chosen), dot(self.variance, chosen**2))
        moves = self.inverse.moves
        return chosen + dot(moves, response), jnp.where(moves.any(axis=0), 0, response)

    def _pivot(self, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
        """The largest entry of the largest row, by these weights, and whether there is any."""
        i = near_argmax(rows * dot(abs(_significant(self.table, self.variance)), columns))
        row = _significant(gather(self.table, i), gather(self.variance, i))
        merit = abs(row) * columns * gather(rows, i)
        j = near_argmax(merit)
        return i, j, gather(merit, j) > 0

    def _exchanged(self, i: Array, j: Array, wanted: Array) -> Self:
        """With xⱼ in the place of yᵢ. The errors of different entries count as independent."""
        index = np.arange(len(self.table), dtype=np.int32)
        dtype = self.table.dtype
        at_i, at_j = (index == i) & wanted, (index == j) & wanted
        column, column_variance = gather(self.table.T, j), gather(self.variance.T, j)
        per_pivot = jnp.where(wanted, 1 / gather(column, i), 0)
        share = jnp.where(at_i, 1, column) * per_pivot
        from_pivot = share**2 * gather(column_variance, i)
        share_variance = (jnp.where(at_i, 0, column_variance) + from_pivot) * per_pivot**2
        row = jnp.where(at_j, -1, gather(self.table, i))
        row_variance = jnp.where(at_j, 0, gather(self.variance, i))
        kept = (~at_i).astype(dtype)[:, None] * (~at_j).astype(dtype)[None]
        added = (share**2)[:, None] * row_variance[None] + share_variance[:, None] * (row**2)[None]
        table = kept * self.table - share[:, None] * row[None]
        return type(self)(table, jnp.where(at_j, i, self.row_of), kept * self.variance + added)


def _significant(x: Array, variance: Array) -> Array:
    return jnp.where(x**2 > noise_level(x) ** 2 * variance, x, 0)
