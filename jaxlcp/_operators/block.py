"""Products with a sparse rectangular block."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array
from .._support.control import fenced
from .._support.programs import jit
from .._support.pytree import STATIC, PyTree
from .._support.reductions import SHORT
from .analysis.entries import ZERO, Entries, gather, to_fill

_MAX_DIAGONALS = 32
_MAX_UNROLLED_WIDTH = 16
_MIN_HEIGHT = 64  # Below this, diagonals and unrolling save less than they cost to compile.
_MIN_FILL = 0.2  # A diagonal or a padded column pays at this share of rows, and bounds the padding.


class Block(PyTree):
    """A sparse block in up to three parts, from the fastest product to the most general.

    Well-filled diagonals need no indices. What is left goes into rows padded to one width, and the
    tails of unusually long rows into coordinate lists. Memory is O(nnz) for every pattern.
    """

    height: int = dataclasses.field(metadata=STATIC)
    unrolled: bool = dataclasses.field(metadata=STATIC)
    offsets: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    diagonals: tuple[Array, ...]
    padded: tuple[Array, Array] | None
    tails: tuple[Array, Array, Array] | None

    @classmethod
    def plan(cls, entries: Entries, height: int, lean: bool = False) -> Self:
        """A `lean` block compiles to fewer and simpler kernels, which run more slowly."""
        unrolled = height >= _MIN_HEIGHT and not lean
        enough = max(_MIN_FILL * height, 1)
        offset = entries.columns - entries.rows
        counts = np.bincount(offset + height)
        filled = np.flatnonzero((counts >= enough) & unrolled)
        filled = filled[np.argsort(-counts[filled], kind="stable")[:_MAX_DIAGONALS]]
        offsets = tuple(sorted(int(k) - height for k in filled))
        diagonals = tuple(entries.where(offset == k).by_row(height) for k in offsets)

        banded = np.zeros(len(counts), bool)
        banded[filled] = True
        rest = entries.where(~banded[offset + height]).sorted()
        ranks = rest.ranks()
        width = int(np.count_nonzero(np.bincount(ranks) >= (1 if lean else enough)))
        padded = rest.where(ranks < width).padded(width, height, 0) if width else None
        long = rest.where(ranks >= width)
        tails = (long.rows, long.columns, to_fill(long.slots)) if len(long.rows) else None
        return cls(height, unrolled, offsets, diagonals, padded, tails)

    @classmethod
    def plan_alike(cls, members: Sequence[Entries], height: int) -> list[Self]:
        """Lean blocks with the same shapes, so that they can be stacked."""
        members = [entries.sorted() for entries in members]
        ranks = [entries.ranks() for entries in members]
        filled = np.bincount(np.concatenate(ranks)) >= _MIN_FILL * height * len(members)
        width = int(np.count_nonzero(filled))
        longest = max(int(np.count_nonzero(rank >= width)) for rank in ranks)

        def plan(entries: Entries, rank: np.ndarray) -> Self:
            padded = entries.where(rank < width).padded(width, height, 0) if width else None
            rows, columns, slots = (
                np.pad(index, (0, longest - len(index)), constant_values=blank).astype(np.int32)
                for index, blank in zip(
                    entries.where(rank >= width), (height - 1, 0, ZERO), strict=True
                )
            )
            tails = (rows, columns, to_fill(slots)) if longest else None
            return cls(height, False, (), (), padded, tails)

        return list(map(plan, members, ranks))

    @property
    def entries(self) -> Entries:
        """Those that a plan was made from, in some order."""
        rows = np.arange(self.height)
        parts = [(rows, rows + k, d) for k, d in zip(self.offsets, self.diagonals, strict=True)]
        parts += [(rows, *self.padded)] if self.padded else []
        parts += [self.tails] if self.tails else []
        tables = [np.reshape(np.broadcast_arrays(*jax.tree.leaves(p)), (3, -1)) for p in parts]
        entries = Entries(*np.hstack([np.empty((3, 0), int), *tables]).astype(np.int32))
        return entries.where(entries.slots != ZERO)

    @jit  # A program has dozens of products with each block, and traces only one.
    def __matmul__(self, v: Array) -> Array:
        total = jnp.zeros(self.height, v.dtype)
        if self.offsets:
            before = max(0, -self.offsets[0])
            after = max(0, self.offsets[-1] + self.height - len(v))
            wide = _padded(v, before, after)
            for offset, diagonal in zip(self.offsets, self.diagonals, strict=True):
                total += diagonal * wide[before + offset :][: self.height]
        if self.padded is not None:
            columns, values = self.padded
            if len(columns) <= _MAX_UNROLLED_WIDTH and self.unrolled:
                total += sum(values[k] * gather(v, columns[k]) for k in range(len(columns)))
            else:
                total += jnp.sum(values * gather(v, columns), axis=0)
        if self.tails is not None:
            rows, columns, values = self.tails
            terms = values * gather(v, columns)
            total = total.at[rows].add(
                terms,
                indices_are_sorted=True,
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
        return total


def _padded(v: Array, before: int, after: int) -> Array:
    """A long vector is copied sooner than padded, which XLA does to it if it can see the zeros."""
    if len(v) <= SHORT:
        return fenced(lambda v: jnp.pad(v, (before, after)), v)
    zeros = jax.lax.optimization_barrier([jnp.zeros(size, v.dtype) for size in (before, after)])
    return fenced(jnp.concatenate, (zeros[0], v, zeros[1]))
