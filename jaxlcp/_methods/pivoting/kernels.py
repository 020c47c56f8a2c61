"""Array operations of a pivot, in the forms that XLA runs quickly on a CPU."""

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from ..._operators import gather
from ..._support.arrays import Array

_ALIGNED = 32  # The bytes of a vector register. Rows that start at a multiple are updated sooner.
_UNROLLED = 24  # XLA unrolls a loop over this many columns, and then does not vectorise it.


def padded_width(columns: int, dtype: np.dtype) -> int:
    """For a table whose update is to be vectorised. A very narrow one is not worth the padding."""
    width = columns if columns <= _UNROLLED // 2 + 2 else max(columns, _UNROLLED + 1)
    return width + -width % (_ALIGNED // dtype.itemsize)


@jax.custom_batching.custom_vmap
def row_of(table: Array, i: Array) -> Array:
    """table[i]. A slice would be fused into the update, and slow it. So one is taken twice."""
    return gather(table, jnp.broadcast_to(i, 2))[0]


@row_of.def_vmap
def _(size: int, batched: list[bool], table: Array, i: Array) -> tuple[Array, bool]:
    return jax.vmap(gather, [0 if flag else None for flag in batched])(table, i), True


def cleared(table: Array, rows: Array, columns: Array) -> Array:
    """With zeros in these. Factors are vectorised, where selects are not."""
    return table * (~rows).astype(table.dtype)[:, None] * (~columns).astype(table.dtype)[None]


def after(flags: Array, value: Array) -> Array:
    """The flags, made to wait for a value.

    XLA updates an array in place only if all else that reads it feeds the update.
    """
    return flags & ~jnp.isnan(value)
