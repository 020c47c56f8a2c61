"""Batches of tiny linear systems whose diagonal entries can serve as pivots."""

import jax
import jax.custom_batching
import jax.numpy as jnp

from ..._operators import solve_dense
from ..._support.arrays import Array
from ..._support.control import fenced
from ..._support.platforms import by_platform

_TINY = 32  # Up to here LAPACK spends longer on starting a member than on eliminating it.


def solve_unpivoted(matrix: Array, b: Array) -> Array:
    """`solve_dense`, but on a CPU a tiny batch exchanges no rows. So the result needs a check."""
    if len(b) > _TINY:
        return solve_dense(matrix, b)
    return by_platform(matrix, b, cpu=_solve, gpu=solve_dense)


_solve = jax.custom_batching.custom_vmap(solve_dense)


@_solve.def_vmap
def _side_by_side(size: int, batched: list[bool], matrix: Array, b: Array) -> tuple[Array, bool]:
    """Gauss–Jordan elimination with the members along the last axis, where it is vectorised."""
    n = b.shape[-1]
    index = jnp.arange(n, dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, row, shares = carry
        table = table - shares[:, None] * row
        return table, *pivot(table, k + 1)

    def pivot(table: Array, k: Array) -> tuple[Array, Array]:
        column = _slice(table, k, 1)
        return _slice(table, k, 0), (column - (index == k)[:, None]) * (1 / _slice(column, k, 0))

    parts = jnp.broadcast_to(matrix, (size, n, n)), jnp.broadcast_to(b, (size, n))[..., None]
    table = fenced(lambda *parts: jnp.moveaxis(jnp.concatenate(parts, axis=2), 0, 2), *parts)
    first = table, *pivot(table, jnp.int32(0))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, first)[0][:, n].T, True


def _slice(x: Array, k: Array, axis: int) -> Array:
    return jax.lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)
