"""Substitution with a general sparse triangle, one level of independent rows at a time."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array
from ..._support.pytree import STATIC, PyTree
from ..analysis.entries import ONE, Entries, gather
from ..storage import Rule

_STEP_COST = 500  # What starting a loop step costs, in matrix entries.
_PARTIAL_SUM = (0.0, 1.0, -np.inf, np.inf, 0.0)  # The fields of the rule v = s.


class Levels(PyTree):
    """A strict triangle, lower or upper, with its rows sorted by level.

    Each step of the scan computes `stride` consecutive rows. A step may run past the end of its
    level: those rows come out wrong, but a later step recomputes them before any row reads them.
    So levels need no padding, however unequal they are.
    """

    stride: int = dataclasses.field(metadata=STATIC)
    starts: Array
    rows: Array
    positions: Array
    columns: Array
    values: Array

    @classmethod
    def plan(cls, entries: Entries, level: np.ndarray) -> Self:
        """From sorted entries and their `levels`."""
        n = len(level)
        longest = int(np.bincount(entries.rows, minlength=1).max())
        width = max(2, min(longest, 3 * len(entries.rows) // n + 1))
        entries, level = _shorten_rows(entries, level, width)

        sizes = np.unique(level, return_counts=True)[1]
        strides = np.unique(np.geomspace(1, sizes.max(), 24).astype(int))
        costs = [np.ceil(sizes / k).sum() * (_STEP_COST + k * width) for k in strides]
        stride = int(strides[np.argmin(costs)])
        within = np.arange(len(level)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        starts = np.flatnonzero(within % stride == 0)

        order = np.argsort(level, kind="stable")
        position = np.argsort(order)
        moved = Entries(position[entries.rows], position[entries.columns], entries.slots)
        length = len(level) + stride  # The last position is never written, and stays zero.
        indices = starts, np.pad(order, (0, stride), constant_values=n), position[:n]
        starts, rows, positions = (index.astype(np.int32) for index in indices)
        columns, values = moved.sorted().padded(width, length, length - 1)
        return cls(stride, starts, rows, positions, columns, values)

    def solve(self, rule: Rule) -> Array:
        n = len(self.positions)

        def sort(field: Array, blank: float) -> Array:
            return jnp.broadcast_to(field, n).at[self.rows].get(mode="fill", fill_value=blank)

        fields = (f if f is None else sort(f, x) for f, x in zip(rule, _PARTIAL_SUM, strict=True))
        rule = Rule._make(fields)

        def step(v: Array, start: Array) -> tuple[Array, None]:
            def take(table: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(
                    table, start, self.stride, table.ndim - 1, allow_negative_indices=False
                )

            s = jnp.sum(take(self.values) * gather(v, take(self.columns)), axis=0)
            new = rule.rows(take)(s)
            return jax.lax.dynamic_update_slice(v, new, [start], allow_negative_indices=False), None

        v, _ = jax.lax.scan(step, jnp.zeros_like(rule.offset), self.starts)
        return gather(v, self.positions)


def levels(entries: Entries, n: int) -> np.ndarray:
    """The length of the longest chain of dependencies that ends in each row of sorted entries."""
    level = [0] * n
    step = -1 if entries.is_upper else 1
    for i, j in zip(entries.rows[::step].tolist(), entries.columns[::step].tolist(), strict=True):
        if level[j] >= level[i]:
            level[i] = level[j] + 1
    return np.array(level, float)


def _shorten_rows(entries: Entries, level: np.ndarray, width: int) -> tuple[Entries, np.ndarray]:
    """Replace each row longer than `width` by a tree of extra rows that hold partial sums."""
    lead = 0.5  # Extra rows get fractional levels, between their inputs' and their row's.
    while (long := np.bincount(entries.rows)[entries.rows] > width).any():
        split = entries.where(long)
        opens = split.ranks() % width == 0
        owners = split.rows[opens]
        extra = len(level) + np.arange(len(owners))
        partial = Entries(extra[np.cumsum(opens) - 1], split.columns, split.slots)
        links = Entries(owners, extra, np.full(len(owners), ONE))
        parts = zip(entries.where(~long), partial, links, strict=True)
        entries = Entries(*map(np.concatenate, parts)).sorted()
        level = np.concatenate([level, level[owners] - lead])
        lead /= 2
    return entries, level
