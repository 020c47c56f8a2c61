"""Solves in XLA with a matrix whose reordered entries lie in a band."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._operators import LU, ZERO, Pattern, dot, gather, inverse, solve_tridiagonal, to_fill
from ..._support.arrays import Array
from ..._support.platforms import by_platform
from ..._support.pytree import STATIC
from ..system import Solver
from .reduction import solve_staircase, tile_solver
from .systems import SparseSystem

_NARROW = 8  # From this width on, LAPACK on tiles repays its calls.
_FEW_TILES = 64  # So many rows of tiles take under 1,500 launches, and reduction has more work.


def plan_band(pattern: Pattern) -> SparseSystem:
    if pattern.band[1] <= 1:
        return TridiagonalSystem.plan(pattern)
    return (NarrowSystem if pattern.band[1] < _NARROW else TiledSystem).plan(pattern)


class TridiagonalSystem(SparseSystem):
    """Solves by LAPACK or cuSPARSE.

    Both pivot, but cuSPARSE not under `vmap`. A poor step then shows in the residual.

    Attributes:
        bands: Each row's entries before, on and after the diagonal.
        order: The rows in turn, and its inverse; None where they are in turn already.
    """

    bands: tuple[Array, ...]
    order: tuple[Array, Array] | None

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        entries = pattern.entries
        order, _ = pattern.band
        position = inverse(order)
        offset = position[entries.columns] - position[entries.rows]
        bands = tuple(entries.where(offset == k).by_row(pattern.n) for k in (-1, 0, 1))
        natural = np.array_equal(order, np.arange(pattern.n))
        return cls(*cls._products(pattern), bands, None if natural else (order, position))

    def solver(self, free: Array, shift: Array, scale: Array) -> Solver:
        """Only the rows are masked: the identity's give zeros, so their columns do not matter."""
        size = scale + shift
        weight = jnp.where(free, 1 / jnp.where(size > 0, size, 1), 0)
        below, middle, above = (weight * band for band in self.bands)
        rows = below, middle + jnp.where(free, weight * shift, 1), above

        def solve(b: Array) -> Array:
            system = *rows, jnp.where(free, weight * b, 0)
            if self.order is None:
                return jnp.where(free, solve_tridiagonal(*system), 0)
            x = solve_tridiagonal(*(gather(v, self.order[0]) for v in system))
            return jnp.where(free, gather(x, self.order[1]), 0)

        return solve


class NarrowSystem(SparseSystem):
    """Solves by Gaussian elimination with partial pivoting: on a GPU, by cyclic reduction.

    For a band of width w, column j has slot j + w + 1 mod 2w + 1 of each row, and the last slot is
    the right-hand side. To eliminate afresh for each costs little more than to apply stored
    factors, and takes a third of the kernels.

    Attributes:
        rows, columns, values: A table of the rows in turn, with w + 1 blank ones at the end.
        on_diagonal: Which of its entries are.
        position: Where each unknown comes in that order.
    """

    rows: Array
    columns: Array
    values: Array
    on_diagonal: Array
    position: Array

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        n = pattern.n
        entries = pattern.entries
        order, width = pattern.band
        shape = n + width + 1, 2 * width + 2
        position = inverse(order)
        slot = (position + width + 1) % (2 * width + 1)
        rows = np.pad(order, (0, width + 1))
        on_diagonal = np.zeros(shape, bool)
        columns = np.repeat(rows[:, None], shape[1], 1)
        slots = np.full(shape, ZERO, np.int32)
        place = position[entries.rows], slot[entries.columns]
        columns[place] = entries.columns
        slots[place] = entries.slots
        on_diagonal[position, slot] = True
        table = rows, columns, to_fill(slots), on_diagonal
        return cls(*cls._products(pattern), *table, position)

    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        table = gather(left, self.rows)[:, None] * self.values * gather(right, self.columns)
        table += jnp.where(self.on_diagonal, gather(extra, self.columns), 0)

        def solve(b: Array) -> Array:
            x = by_platform(table, gather(b, self.rows), cpu=_by_columns, gpu=_by_halves)
            return gather(x, self.position)

        return solve


def _by_columns(table: Array, b: Array) -> Array:
    """A window holds the w + 1 rows that reach the next column, and at first those of dummies.

    Nothing in it ever shifts: the next row takes the pivot row's place.
    """
    last = table.shape[1] - 1
    turns = np.arange(len(table), dtype=np.int32) % last
    first = np.eye(last // 2 + 1, last + 1, dtype=table.dtype)

    def at(slot: Array | int) -> Array:
        return jnp.arange(last + 1, dtype=jnp.int32) == slot

    def eliminate(window: Array, incoming: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        slot, row, b = incoming
        column = gather(window.T, slot)
        p = jnp.argmax(abs(column))
        pivot = jnp.where(at(slot), 0, gather(window, p) / gather(column, p))
        window = jnp.where(at(slot)[None], 0, window - column[:, None] * pivot[None])
        freed = jnp.arange(len(window)) == p
        row = jnp.where(at(last), b, row)
        return jnp.where(freed[:, None], row[None], window), pivot

    def substitute(known: Array, equation: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, pivot = equation
        x = -(pivot * known).sum()
        return jnp.where(at(slot), x, known), x

    _, pivots = jax.lax.scan(eliminate, first, (turns, table, b))
    known = -np.eye(last + 1, dtype=b.dtype)[last]  # The right-hand side counts as −1.
    return jax.lax.scan(substitute, known, (turns, pivots), reverse=True)[1][len(first) :]


def _by_halves(table: Array, b: Array) -> Array:
    """Each 2w rows reach 4w columns, and share half of those with the next. So they are a step."""
    slots = table.shape[1] - 1
    width = slots // 2
    m = 2 * width
    n = len(table) - width - 1
    row = jnp.arange(n + -n % m, dtype=jnp.int32)[:, None]
    column = row // m * m - width + jnp.arange(2 * m, dtype=jnp.int32)
    inside = (row < n) & (abs(column - row) <= width)
    entries = jnp.where(
        inside, jnp.asarray(table)[row, (column + width + 1) % slots], row == column
    )
    steps = jnp.column_stack([entries, jnp.pad(b[:n], (0, len(row) - n))])
    return solve_staircase(steps.reshape(-1, m, 2 * m + 1)).ravel()[width : width + n]


class TiledSystem(SparseSystem):
    """Solves by block LU, with the rows reordered so that square tiles form three diagonals.

    Pivoting stays within a tile. That is stable where A is monotone or an H-matrix; elsewhere a
    poor step shows in the residual. A GPU takes a long band by cyclic reduction.
    """

    tile: int = dataclasses.field(metadata=STATIC)
    order: tuple[Array, Array]
    entries: tuple[Array, Array, Array, Array]  # Rows, columns, values, and places among the tiles.

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        entries = pattern.entries
        order, size = pattern.band
        position = inverse(order)
        rows, columns = position[entries.rows], position[entries.columns]
        place = rows // size, columns // size - rows // size + 1, rows % size, columns % size
        places = np.ravel_multi_index(place, (len(order), 3, size, size)).astype(np.int32)
        moved = entries.rows, entries.columns, to_fill(entries.slots), places
        return cls(*cls._products(pattern), size, (order, position), moved)

    def _tiled(self, v: Array, blank: float = 0) -> Array:
        v = jnp.pad(gather(v, self.order[0]), (0, -len(v) % self.tile), constant_values=blank)
        return v.reshape(-1, self.tile)

    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        size = self.tile
        rows, columns, values, places = self.entries
        values = gather(left, rows) * values * gather(right, columns)
        extra = self._tiled(extra, 1)
        tiles = jnp.zeros(3 * size * extra.size, values.dtype).at[places]
        tiles = tiles.set(values, mode="promise_in_bounds", wrap_negative_indices=False)
        tiles = tiles.reshape(-1, 3, size, size)

        in_turn = reduced = _block_lu(tiles, extra)
        if len(tiles) > _FEW_TILES:  # XLA drops the factors that its platform does not use.
            reduced = tile_solver(tiles.at[:, 1].add(jax.vmap(jnp.diag)(extra)))

        def solve(b: Array) -> Array:
            x = by_platform(self._tiled(b), cpu=in_turn, gpu=reduced)
            return gather(x.ravel(), self.order[1])

        return solve


def _block_lu(tiles: Array, extra: Array) -> Solver:
    """A row of tiles at a time. `extra` is added to the diagonal."""

    def eliminate(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Any]:
        (before, middle, after), extra = row
        schur = middle + jnp.diag(extra) - dot(before, carried)
        lu = LU.of(schur)
        carried = lu.solve(after)
        return carried, (lu, before, carried)

    _, (lus, befores, afters) = jax.lax.scan(eliminate, jnp.zeros_like(tiles[0, 0]), (tiles, extra))

    def down(y: Array, row: Any) -> tuple[Array, Array]:
        lu, before, b = row
        y = lu.solve(b - dot(before, y))
        return y, y

    def up(x: Array, row: Any) -> tuple[Array, Array]:
        after, y = row
        x = y - dot(after, x)
        return x, x

    def solve(b: Array) -> Array:
        _, y = jax.lax.scan(down, jnp.zeros_like(b[0]), (lus, befores, b))
        return jax.lax.scan(up, jnp.zeros_like(b[0]), (afters, y), reverse=True)[1]

    return solve
