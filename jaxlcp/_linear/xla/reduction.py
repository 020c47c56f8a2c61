"""Cyclic reduction of a band, whose loops have one trip for each halving of the matrix.

Every trip has the same shapes, so that it is compiled once. At the stride s, only each s-th block
is left in the system. Indices beyond the end read anything, and what they would write is dropped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._operators import LU, dot, gather, solve_dense, solve_triangular
from ..._support.arrays import Array
from ..._support.pseudo_random import pseudo_random
from ..system import Solver


def solve_staircase(steps: Array) -> Array:
    """The x with Sᵢxᵢ + Rᵢxᵢ₊₁ = bᵢ, from the steps [Sᵢ Rᵢ bᵢ], each of which has m rows.

    The first m/2 unknowns and the last m/2 do not occur, and are 0. Two steps share only one block
    of unknowns, so its pivots are chosen among all rows that hold it. This is partial pivoting on
    reordered columns, which no regular matrix can make fail.
    """
    count, m, _ = steps.shape
    strides = _strides(count)

    def halve(steps: jax.Array, stride: Array) -> tuple[jax.Array, None]:
        left, middle, _ = _triples(count, stride)
        joined, solved = jax.vmap(_joined)(_read(steps, left), _read(steps, middle))
        return _written(_written(steps, left, joined), middle, solved), None

    def substitute(x: jax.Array, stride: Array) -> tuple[jax.Array, None]:
        left, middle, right = _triples(count, stride)
        known = jnp.hstack([_read(x, left), _read(x, right), -jnp.ones((len(left), 1), x.dtype)])
        return _written(x, middle, -(_read(steps, middle) * known[:, None]).sum(axis=2)), None

    steps = jax.lax.scan(halve, jnp.asarray(steps), strides)[0]
    ends = jnp.pad(solve_dense(steps[0, :, m // 2 : m + m // 2], steps[0, :, -1]), m // 2)
    x = jnp.concatenate([ends[None, :m], jnp.zeros((count - 1, m), ends.dtype), ends[None, m:]])
    return jax.lax.scan(substitute, x, strides, reverse=True)[0]


def _joined(first: Array, second: Array) -> tuple[Array, Array]:
    """One step for two, and the [P Q c] with which their shared unknowns are c − P·left − Q·right.

    Only square matrices are factorised as a batch. Columns that come last change no earlier pivot.
    """
    m = len(first)
    shared = jnp.vstack([first[:, m:-1], second[:, :m]])
    filling = pseudo_random(np.zeros(shared.size, shared.dtype), 0).reshape(shared.shape)
    factors, order = LU.of(jnp.hstack([shared, filling]))
    is_left, is_right = (np.arange(2 * m + 1) // m == side for side in (0, 1))
    others = gather(
        jnp.vstack([jnp.where(is_right, 0, first), jnp.where(is_left, 0, second)]), order
    )
    top = solve_triangular(factors[:m, :m], others[:m], lower=True, unit_diagonal=True)
    return others[m:] - dot(factors[m:, :m], top), solve_triangular(factors[:m, :m], top)


class _Eliminated(NamedTuple):
    """What is kept of a row of tiles, from the trip that took it out of the system.

    Attributes:
        lu: Of its diagonal tile.
        responses: Its two other tiles, side by side, with that one's inverse applied.
        loads: The tiles by which the rows on its left and on its right read its unknowns, stacked.
    """

    lu: LU
    responses: Array
    loads: Array


def tile_solver(tiles: Array) -> Solver:
    """For the tiles before, on and after the diagonal in each row. Pivots stay within a tile."""
    count, _, m, _ = tiles.shape
    strides = _strides(count)

    def halve(carry: tuple[jax.Array, _Eliminated], stride: Array) -> tuple[tuple, None]:
        tiles, done = carry
        left, middle, right = _triples(count, stride)
        loads = jnp.hstack([_read(tiles, left)[:, 2], _read(tiles, right)[:, 0]])
        gone, change = jax.vmap(_eliminated)(_read(tiles, middle), loads)
        for rows, own, across in (left, 0, 1), (right, 1, 0):
            tiles = tiles.at[rows, 1].add(change[:, own, :, own], mode="drop")
            tiles = tiles.at[rows, 2 * across].set(change[:, own, :, across], mode="drop")
        return (tiles, jax.tree.map(lambda x, new: _written(x, middle, new), done, gone)), None

    blank = jnp.zeros((count, m, 2 * m), tiles.dtype)
    done = _Eliminated(LU(tiles[:, 1], jnp.zeros((count, m), jnp.int32)), blank, blank.mT)
    tiles, done = jax.lax.scan(halve, (jnp.asarray(tiles), done), strides)[0]
    last = LU.of(tiles[0, 1])

    def down(b: jax.Array, stride: Array) -> tuple[jax.Array, None]:
        left, middle, right = _triples(count, stride)
        y = jax.vmap(LU.solve)(jax.tree.map(lambda x: _read(x, middle), done.lu), _read(b, middle))
        load = jax.vmap(dot)(_read(done.loads, middle), y).reshape(-1, 2, m)
        b = b.at[jnp.column_stack([left, right])].add(-load, mode="drop")
        return _written(b, middle, y), None

    def up(x: jax.Array, stride: Array) -> tuple[jax.Array, None]:
        left, middle, right = _triples(count, stride)
        known = jnp.hstack([_read(x, left), _read(x, right)])
        response = jax.vmap(dot)(_read(done.responses, middle), known)
        return x.at[middle].add(-response, mode="drop"), None

    def solve(b: Array) -> Array:
        y = jax.lax.scan(down, jnp.asarray(b), strides)[0]
        return jax.lax.scan(up, y.at[0].set(last.solve(y[0])), strides, reverse=True)[0]

    return solve


def _eliminated(row: Array, loads: Array) -> tuple[_Eliminated, Array]:
    """And the 2 × 2 tiles that this adds to the rows and columns of its two neighbours."""
    before, middle, after = row
    m = len(middle)
    lu = LU.of(middle)
    responses = lu.solve(jnp.hstack([before, after]))
    return _Eliminated(lu, responses, loads), -dot(loads, responses).reshape(2, m, 2, m)


def _strides(count: int) -> np.ndarray:
    return 2 ** np.arange((count - 1).bit_length(), dtype=np.int32)


def _triples(count: int, stride: Array) -> tuple[Array, Array, Array]:
    """The blocks that go at this stride, between their neighbours. The last may have `count`."""
    numbers = jnp.arange(count // 2, dtype=jnp.int32)
    exists = numbers < (count - 1 + stride) // (2 * stride)
    left = 2 * stride * numbers
    triple = left, left + stride, jnp.minimum(left + 2 * stride, count)
    left, middle, right = (jnp.where(exists, index, count + 1) for index in triple)
    return left, middle, right


def _read(table: Array, index: Array) -> Array:
    """Zeros beyond the end."""
    return jnp.asarray(table).at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _written(table: Array, index: Array, rows: Array) -> jax.Array:
    return jnp.asarray(table).at[index].set(rows, mode="drop", wrap_negative_indices=False)
