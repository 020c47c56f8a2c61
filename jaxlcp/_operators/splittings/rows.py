"""Substitution with a sparse triangle of short rows, one row at a time."""

from typing import Any, Self

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array
from ..._support.platforms import by_platform
from ..._support.pytree import PyTree
from ..analysis.entries import Entries, to_fill
from ..storage import Rule
from .levels import Levels

MAX_WIDTH = 4
_BANDS = 4  # Rows are sorted by level within stretches of this many bandwidths.


class Rows(PyTree):
    """A strict triangle, lower or upper, with at most `MAX_WIDTH` entries in a row.

    On a CPU, XLA compiles a whole loop to one kernel if its body touches only a few scalars, and
    that beats the scan over levels. Any other loop pays for starting each step, so batches and
    other devices go by `levels`. A gather or a 2-D table in the body would be too much already.
    """

    order: Array
    columns: tuple[Array, ...]
    values: tuple[Array, ...]
    levels: Levels

    @classmethod
    def plan(cls, entries: Entries, level: np.ndarray) -> Self:
        """From sorted entries and the level of each row."""
        n = len(level)
        # Rows of one level can overlap in the processor, and rows close together share the cache.
        bandwidth = int(np.abs(entries.rows - entries.columns).max())
        stretch = np.arange(n) // (_BANDS * bandwidth) * (-1 if entries.is_upper else 1)
        order = np.lexsort((level, stretch)).astype(np.int32)
        # The entry that is written last serves as a zero until then.
        columns, slots = entries.padded(int(np.bincount(entries.rows).max()), n, order[-1])
        (table,) = jax.tree.leaves(slots)
        values = tuple(to_fill(index[order]) for index in table)
        return cls(order, tuple(c[order] for c in columns), values, Levels.plan(entries, level))

    def solve(self, rule: Rule) -> Array:
        return by_platform(self, rule, cpu=_by_rows, gpu=_by_levels)


def _by_levels(triangle: Rows, rule: Rule) -> Array:
    return triangle.levels.solve(rule)


@jax.custom_batching.custom_vmap
def _by_rows(triangle: Rows, rule: Rule) -> Array:
    def row(k: Array, v: Array) -> Array:
        i = _at(triangle.order, k)
        pairs = zip(triangle.values, triangle.columns, strict=True)
        first, *others = (_at(values, k) * _at(v, _at(columns, k)) for values, columns in pairs)
        new = rule.rows(lambda field: _at(field, i))(sum(others, first))
        return jax.lax.dynamic_update_index_in_dim(v, new, i, 0, allow_negative_indices=False)

    n = jnp.int32(len(triangle.order))
    return jax.lax.fori_loop(jnp.int32(0), n, row, jnp.zeros_like(rule.offset))


def _at(vector: Array, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(vector, i, keepdims=False, allow_negative_indices=False)


@_by_rows.def_vmap
def _batch_by_levels(size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    return jax.vmap(_by_levels, axes)(*arguments), True
