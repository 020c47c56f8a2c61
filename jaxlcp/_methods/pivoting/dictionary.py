"""Complementary pivots on w = Az + q + t·cover with bounds on z, as few kernels as possible.

A pivot is eight, which XLA runs in turn without scheduling them. So what steers it is packed into
integers, and rows and columns are edited before they are gathered, not after.
"""

from typing import NamedTuple, Self

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from ..._operators import dot, gather
from ..._support.arrays import Array, epsilon
from ..._support.control import any_member, as_batched, while_loop
from ..._support.reductions import near_argmax

_SLACK = 0.8  # As a power of ε: how far a variable may pass its bound, to allow a larger pivot.
_STRICT = 1e-3  # t gets this share of the slack, and so wins a tie, which ends the path.
_ALIGNED = 32  # The bytes of a vector register. Rows that start at a multiple are updated sooner.
_UNROLLED = 24  # XLA unrolls a loop over this many columns, and then does not vectorise it.
_FIELD = 2**9 - 1  # A turn has nine bits for a tag, and as many for a row. So n is at most 240.
_ENDED = _FIELD  # The tag that follows t, whose leaving ends the path.
_AT_LOW, _AT_HIGH = 2**9, 2**10  # Flags above a tag, for the bound at which z last left the basis.


class Ranges(NamedTuple):
    """The bounds of z and then of t, and how far each row's basic variable may pass its own.

    `start` is None if z starts from lower bounds of 0, and has no upper ones.
    """

    low: Array
    high: Array
    slack: Array
    start: Array | None

    @classmethod
    def of(cls, low: Array, high: Array, size: Array, start: Array | None) -> Self:
        """`size` is the scale of each z and w."""
        low, high = (jnp.broadcast_to(bound, size.shape) for bound in (low, high))
        slack = epsilon(size) ** _SLACK * _with_t(size, _STRICT)
        start = None if start is None else _with_t(start, 1)
        return cls(_with_t(low, 0), _with_t(high, np.inf), slack, start)

    def held(self, tags: Array) -> Array:
        """Each z's value when it was last nonbasic."""
        assert self.start is not None
        bound = jnp.where(tags < _AT_HIGH, self.low, self.high)
        return jnp.where(tags < _AT_LOW, self.start, bound)

    def ends(self, tags: Array, falls: Array) -> Array:
        """How far each basic variable can move from where it entered, the way that it goes."""
        free, held = tags & 1 == 1, self.held(tags)
        below, above = self.low - held, self.high - held
        down = jnp.where(free, below, jnp.where(above == 0, -np.inf, 0))
        return jnp.where(falls, down, jnp.where(free, above, jnp.where(below == 0, np.inf, 0)))


class Turn(NamedTuple):
    """Of the `missing` pair one variable has just left the basis. The other `falls` or rises."""

    code: Array

    @classmethod
    def of(cls, pivots: Array | int, falls: Array, missing: Array | int, tag: Array | int) -> Self:
        return cls(pivots << 19 | falls.astype(np.int32) << 18 | missing << 9 | tag)

    @property
    def pivots(self) -> Array:
        return self.code >> 19

    @property
    def falls(self) -> Array:
        return self.code >> 18 & 1 == 1

    @property
    def missing(self) -> Array:
        return self.code >> 9 & _FIELD

    @property
    def entering(self) -> Array:
        """The column of the variable that moves."""
        return (self.code & _FIELD) >> 1

    @property
    def is_open(self) -> Array:
        return self.code & _FIELD != _ENDED


class Dictionary(NamedTuple):
    """The basic variables in terms of the others. Row i is for the pair (zᵢ, wᵢ), and row n for t.

    The missing pair's row is stale, and is about to be the entering variable's.

    Attributes:
        table: A column for each nonbasic variable. Column n + 1 holds each basic w, and how far
            each basic z has moved since it entered.
        tags: For each pair, twice the column of its nonbasic variable, plus 1 if that is w. Once
            z has left the basis there is a flag too, unless it can only be held at 0.
    """

    table: Array
    tags: Array
    turn: Turn

    @classmethod
    def of(cls, matrix: Array, cover: Array, w: Array) -> Self:
        """The basis w, with t about to fall from 1."""
        n = len(w)
        width = n + 2 if n <= _UNROLLED // 2 else max(n + 2, _UNROLLED + 1)
        columns = np.arange(width + -width % (_ALIGNED // w.dtype.itemsize))[None]
        units = ((columns == j).astype(w.dtype) for j in (n, n + 1))
        table = _with_t(cover, 0)[:, None] * next(units) + _with_t(w, 0)[:, None] * next(units)
        table = table.at[:n, :n].set(matrix, mode="promise_in_bounds")
        rows, turn = np.arange(n + 1, dtype=np.int32), Turn.of(0, jnp.asarray(True), n, 2 * n)
        return as_batched(cls(table, 2 * rows + (rows == n), turn), cover[0])

    @property
    def free(self) -> Array:
        """Where z is basic, or is entering."""
        return self.tags & 1 == 1

    def z(self, ranges: Ranges) -> Array:
        n = len(self.tags) - 1
        moved = jnp.where(self.free[:n], self.table[:n, n + 1], 0)
        return moved if ranges.start is None else ranges.held(self.tags)[:n] + moved

    def followed(self, ranges: Ranges) -> Self:
        """At the end of the path, unless that is too long."""

        def goes_on(d: Self) -> Array:
            return any_member(d.turn.is_open & (d.turn.pivots < longest_path(len(d.tags) - 1)))

        return while_loop(goes_on, lambda d: d._pivoted(ranges), self)

    def _pivoted(self, ranges: Ranges) -> Self:
        """The entering variable moves until one meets a bound. That one's partner enters next.

        A path that has ended stays as it is.
        """
        n, dtype, turn = len(self.tags) - 1, self.table.dtype, self.turn
        rows, columns = (np.arange(size, dtype=np.int32) for size in self.table.shape)
        missing, entering, live = rows == turn.missing, columns == turn.entering, turn.is_open
        table = jnp.where(missing[:, None], entering.astype(dtype)[None], self.table)
        rate = _line(table.T, jnp.minimum(turn.entering, n))
        rate *= jnp.where(live, jnp.where(turn.falls, -1, 1), 0).astype(dtype)

        if ranges.start is None:
            end = -(rows == n).astype(dtype)
            speed, room = jnp.maximum(-rate, 0), table[:, n + 1] - end
        else:
            end = ranges.ends(self.tags, rate < 0)
            speed, room = abs(rate), (end - table[:, n + 1]) * jnp.where(rate < 0, -1, 1)
        blocking = near_argmax(speed / (jnp.maximum(room, 0) + ranges.slack))
        following = jnp.where(rows == n, _ENDED, self.tags & _FIELD)
        turns = Turn.of(turn.pivots + 1, rate > 0, rows, following)
        new = Turn(gather(jnp.where(live, turns.code, turn.code), blocking))

        table -= jnp.where(((columns == n + 1) & live)[None], end[:, None], 0)
        row = _line(jnp.where(entering[None], -1, table), new.missing)
        share = rate * jnp.where(live, 1 / gather(rate, new.missing), 0)
        # With factors in place of selects, XLA vectorises the update.
        kept = self.table * (~missing).astype(dtype)[:, None] * (~entering).astype(dtype)[None]
        tags = 2 * turn.entering + (~self.tags & 1)
        if ranges.start is not None:
            bound = jnp.where(new.falls, np.int32(_AT_HIGH), np.int32(_AT_LOW))
            tags |= jnp.where(self.free, bound, self.tags & ~_FIELD)
        # The row may have read the tags. Unless they wait for it, XLA copies them.
        tags = jnp.where((rows == new.missing) & live & ~jnp.isnan(row[n + 1]), tags, self.tags)
        return type(self)(kept - share[:, None] * row[None], tags, new)

    def correction(self, w: Array) -> Array:
        """The error of z, given its true w. The table holds the inverse for that."""
        n, free = len(self.tags) - 1, self.free[:-1]
        defect = jnp.zeros_like(self.table[0]).at[(self.tags[:n] & _FIELD) >> 1]
        defect = defect.set(
            jnp.where(free, w, 0), mode="promise_in_bounds", wrap_negative_indices=False
        )
        return jnp.where(free, dot(self.table, defect)[:n], 0)

    def unplaced(self, ranges: Ranges) -> Array | int:
        """The number of entries that start between their bounds, and are not in the basis yet."""
        if ranges.start is None:
            return 0
        inside = (ranges.low < ranges.start) & (ranges.start < ranges.high) & (self.tags < _AT_LOW)
        return (inside & ~self.free).sum(dtype=np.int32)


def longest_path(n: int) -> int:
    """Paths take about n pivots, and a chunk of a batch waits for its longest."""
    return 20 + 5 * n


def uneven(like: Array) -> np.ndarray:
    """Numbers between 1 and 2, among which no simple relation makes for ties."""
    return (1 + np.random.default_rng(0).random(len(like))).astype(like.dtype)


@jax.custom_batching.custom_vmap
def _line(table: Array, i: Array) -> Array:
    """table[i]. A slice would be fused into the update, and slow it. So one is taken twice."""
    return gather(table, jnp.broadcast_to(i, 2))[0]


@_line.def_vmap
def _(size: int, batched: list[bool], table: Array, i: Array) -> tuple[Array, bool]:
    return jax.vmap(gather, [0 if flag else None for flag in batched])(table, i), True


def _with_t(v: Array, value: float) -> Array:
    return jnp.pad(v, (0, 1), constant_values=value)
