"""Linear solves in XLA: dense, by tiles in a band, or matrix-free."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg as krylov
import numpy as np

from .._operators import LU, Block, Pattern, dot, gather, inverse, plan_block, to_fill
from .._support.arrays import Array, power_of_two
from .._support.pytree import STATIC
from .system import Solver, System

_MIN_TILE = 8  # Smaller tiles only add sequential steps.


class _Masked(System):
    """Keeps shapes fixed: rows are normalised, and those not free become rows of the identity."""

    def solver(self, free: Array, shift: Array, scale: Array) -> Solver:
        size = scale + shift
        weight = jnp.where(free, 1 / jnp.where(size > 0, size, 1), 0)
        solve = self.factor(weight, free.astype(weight.dtype), jnp.where(free, weight * shift, 1))
        return lambda b: jnp.where(free, solve(jnp.where(free, weight * b, 0)), 0)

    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        """A solver for diag(left)·A·diag(right) + diag(extra)."""
        raise NotImplementedError


class DenseSystem(_Masked):
    matrix: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        return cls(jnp.diagonal(matrix), matrix)

    def matvec(self, v: Array) -> Array:
        return dot(self.matrix, v)

    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        return LU.of(left[:, None] * self.matrix * right[None, :] + jnp.diag(extra)).solve


class KrylovSystem(_Masked):
    """Solves by BiCGSTAB and, where that falls short, by CG on the normal equations."""

    block: Block

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        entries = pattern.entries
        diagonal = entries.where(entries.rows == entries.columns).by_row(pattern.n)
        return cls(diagonal, pattern.derive(plan_block))

    def matvec(self, v: Array) -> Array:
        return self.block @ v

    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        @jax.jit  # The solvers call it a dozen times.
        def product(x: Array) -> Array:
            return left * self.matvec(right * x) + extra * x

        @jax.jit
        def transposed(y: Array) -> Array:
            return jax.linear_transpose(product, y)(y)[0]

        # Callers iterate on the true residual, so a modest accuracy here is enough.
        tol = float(jnp.finfo(left.dtype).eps) ** 0.45
        limit = 500 + 20 * math.isqrt(len(left))

        def solve(b: Array) -> Array:
            unit = power_of_two(abs(b).max())
            b = b / unit
            x, _ = krylov.bicgstab(product, b, tol=tol, maxiter=limit)
            error = jnp.sqrt(dot(defect := b - product(x), defect) / dot(b, b))
            # Slower, but it neither breaks down nor needs a definite matrix.
            more = jnp.where(error <= 10 * tol, 0, limit)
            x = jnp.where(error < 1, x, 0)
            x, _ = krylov.cg(
                lambda x: transposed(product(x)), transposed(b), x, tol=tol, maxiter=more
            )
            return unit * x

        return solve


class BandSystem(_Masked):
    """Solves by block LU, with the rows reordered so that square tiles form three diagonals.

    Pivoting stays within a tile. That is stable where A is monotone or an H-matrix; elsewhere a
    poor step shows in the residual.
    """

    block: Block
    tile: int = dataclasses.field(metadata=STATIC)
    order: tuple[Array, Array]
    entries: tuple[Array, Array, Array, Array]  # Rows, columns, values, and places among the tiles.

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        entries, (order, bandwidth) = pattern.entries, pattern.band
        position = inverse(order)
        orders = order, position
        size, rows, columns = (
            max(bandwidth, _MIN_TILE),
            position[entries.rows],
            position[entries.columns],
        )
        place = rows // size, columns // size - rows // size + 1, rows % size, columns % size
        places = np.ravel_multi_index(place, (len(order), 3, size, size)).astype(np.int32)
        moved = entries.rows, entries.columns, to_fill(entries.slots), places
        base = KrylovSystem.plan(pattern)
        return cls(base.diagonal, base.block, size, orders, moved)

    def matvec(self, v: Array) -> Array:
        return self.block @ v

    def _tiled(self, v: Array, blank: float = 0) -> Array:
        v = jnp.pad(gather(v, self.order[0]), (0, -len(v) % self.tile), constant_values=blank)
        return v.reshape(-1, self.tile)

    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        size, (rows, columns, values, places) = self.tile, self.entries
        values, extra = gather(left, rows) * values * gather(right, columns), self._tiled(extra, 1)
        tiles = jnp.zeros(3 * size * extra.size, values.dtype).at[places]
        tiles = tiles.set(values, mode="promise_in_bounds", wrap_negative_indices=False)
        tiles = tiles.reshape(-1, 3, size, size)

        def eliminate(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Any]:
            (before, middle, after), extra = row
            schur = middle + jnp.diag(extra) - dot(before, carried)
            lu = LU.of(schur)
            carried = lu.solve(after)
            return carried, (lu, before, carried)

        _, (lus, befores, afters) = jax.lax.scan(
            eliminate, jnp.zeros_like(tiles[0, 0]), (tiles, extra)
        )

        def down(y: Array, row: Any) -> tuple[Array, Array]:
            lu, before, b = row
            y = lu.solve(b - dot(before, y))
            return y, y

        def up(x: Array, row: Any) -> tuple[Array, Array]:
            after, y = row
            x = y - dot(after, x)
            return x, x

        def solve(b: Array) -> Array:
            b = self._tiled(b)
            _, y = jax.lax.scan(down, jnp.zeros_like(b[0]), (lus, befores, b))
            _, x = jax.lax.scan(up, jnp.zeros_like(b[0]), (afters, y), reverse=True)
            return gather(x.ravel(), self.order[1])

        return solve
