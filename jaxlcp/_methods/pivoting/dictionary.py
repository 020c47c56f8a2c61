"""Complementary pivots on w = Az + q + t·cover with bounds on z.

`Dictionary._pivoted` is the rule. It is written to be eight kernels, which XLA runs in turn without
scheduling them: `packing.py` and `kernels.py` hold what that takes.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..._operators import dot, gather
from ..._support.arrays import Array, epsilon
from ..._support.control import any_member, as_batched
from ..._support.flow import Flow
from ..._support.reductions import near_argmax
from .kernels import after, cleared, padded_width, row_of
from .packing import Tags, Turn

_SLACK = 0.8  # As a power of ε: how far a variable may pass its bound, to allow a larger pivot.
_STRICT = 1e-3  # t gets this share of the slack, and so wins a tie, which ends the path.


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

    def held(self, tags: Tags) -> Array:
        """Each z's value when it was last nonbasic."""
        assert self.start is not None
        bound = jnp.where(tags.has_not_left_at_high, self.low, self.high)
        return jnp.where(tags.has_never_left, self.start, bound)

    def ends(self, tags: Tags, falls: Array) -> Array:
        """How far each basic variable can move from where it entered, the way that it goes."""
        free = tags.free
        held = self.held(tags)
        below, above = self.low - held, self.high - held
        down = jnp.where(free, below, jnp.where(above == 0, -np.inf, 0))
        return jnp.where(falls, down, jnp.where(free, above, jnp.where(below == 0, np.inf, 0)))


class Dictionary(NamedTuple):
    """The basic variables in terms of the others. Row i is for the pair (zᵢ, wᵢ), and row n for t.

    The missing pair's row is stale, and is about to be the entering variable's.

    Attributes:
        table: A column for each nonbasic variable. Column n + 1 holds each basic w, and how far
            each basic z has moved since it entered.
        tags: Which variable of each pair is nonbasic, and in which column.
    """

    table: Array
    tags: Tags
    turn: Turn

    @classmethod
    def of(cls, matrix: Array, cover: Array, w: Array) -> Self:
        """The basis w, with t about to fall from 1."""
        n = len(w)
        columns = np.arange(padded_width(n + 2, w.dtype))[None]
        units = ((columns == j).astype(w.dtype) for j in (n, n + 1))
        table = _with_t(cover, 0)[:, None] * next(units) + _with_t(w, 0)[:, None] * next(units)
        table = table.at[:n, :n].set(matrix, mode="promise_in_bounds")
        return as_batched(cls(table, Tags.start(n), Turn.first(n)), cover[0])

    @property
    def n(self) -> int:
        return len(self.table) - 1

    def z(self, ranges: Ranges) -> Array:
        n = self.n
        moved = jnp.where(self.tags.free[:n], self.table[:n, n + 1], 0)
        return moved if ranges.start is None else ranges.held(self.tags)[:n] + moved

    def followed(self, ranges: Ranges, flow: Flow) -> Self:
        """At the end of the path, unless that is too long."""

        def goes_on(d: Self) -> Array:
            return any_member(d.turn.is_open & (d.turn.pivots < longest_path(self.n)))

        return flow.idling_loop(goes_on, lambda d: d._pivoted(ranges), self)

    def _pivoted(self, ranges: Ranges) -> Self:
        """The entering variable moves until one meets a bound. That one's partner enters next.

        A path that has ended stays as it is.
        """
        table = self._with_entering_row()
        rate = self._rates(table)
        leaving, end = self._ratio_test(table, rate, ranges)
        turn = self.turn.after(leaving, rate > 0, self.tags)
        exchanged, pivot_row = self._exchanged(table, rate, end, turn.missing)
        return type(self)(exchanged, self._retagged(turn, pivot_row, ranges), turn)

    def _with_entering_row(self) -> Array:
        """The entering variable takes the stale row, since it can meet a bound of its own."""
        entering = self._is_entering.astype(self.table.dtype)
        return jnp.where(self._is_missing[:, None], entering[None], self.table)

    def _rates(self, table: Array) -> Array:
        """How fast each basic variable moves with the entering one."""
        column = row_of(table.T, jnp.minimum(self.turn.entering, self.n))
        way = jnp.where(self.turn.is_open, jnp.where(self.turn.falls, -1, 1), 0)
        return column * way.astype(column.dtype)

    def _ratio_test(self, table: Array, rate: Array, ranges: Ranges) -> tuple[Array, Array]:
        """The row that meets its end first, and the value at which each would."""
        value = table[:, self.n + 1]
        if ranges.start is None:  # All fall to 0, but for t, which falls by 1.
            end = -(self._rows == self.n).astype(value.dtype)
            speed = jnp.maximum(-rate, 0)
            room = value - end
        else:
            end = ranges.ends(self.tags, rate < 0)
            speed = abs(rate)
            room = (end - value) * jnp.where(rate < 0, -1, 1)
        return near_argmax(speed / (jnp.maximum(room, 0) + ranges.slack)), end

    def _exchanged(self, table: Array, rate: Array, end: Array, row: Array) -> tuple[Array, Array]:
        """The table once that row has been solved for the entering variable, and the row itself.

        The row is edited before it is gathered, which saves a kernel.
        """
        live = self.turn.is_open
        table -= jnp.where(((self._columns == self.n + 1) & live)[None], end[:, None], 0)
        pivot_row = row_of(jnp.where(self._is_entering[None], -1, table), row)
        share = rate * jnp.where(live, 1 / gather(rate, row), 0)
        kept = cleared(self.table, self._is_missing, self._is_entering)
        return kept - share[:, None] * pivot_row[None], pivot_row

    def _retagged(self, turn: Turn, pivot_row: Array, ranges: Ranges) -> Tags:
        """The variable that has left takes the column of the one that has entered."""
        at_high = None if ranges.start is None else turn.falls
        new = self.tags.exchanged(self.turn.entering, at_high)
        changes = after((self._rows == turn.missing) & self.turn.is_open, pivot_row[self.n + 1])
        return Tags(jnp.where(changes, new.codes, self.tags.codes))

    @property
    def _rows(self) -> np.ndarray:
        return np.arange(self.table.shape[0], dtype=np.int32)

    @property
    def _columns(self) -> np.ndarray:
        return np.arange(self.table.shape[1], dtype=np.int32)

    @property
    def _is_missing(self) -> Array:
        return self._rows == self.turn.missing

    @property
    def _is_entering(self) -> Array:
        return self._columns == self.turn.entering

    def correction(self, w: Array) -> Array:
        """The error of z, given its true w. The table holds the inverse for that."""
        free = self.tags.free[:-1]
        defect = jnp.zeros_like(self.table[0]).at[self.tags.columns[:-1]]
        defect = defect.set(
            jnp.where(free, w, 0), mode="promise_in_bounds", wrap_negative_indices=False
        )
        return jnp.where(free, dot(self.table, defect)[:-1], 0)

    def unplaced(self, ranges: Ranges) -> Array | int:
        """The number of entries that start between their bounds, and are not in the basis yet."""
        if ranges.start is None:
            return 0
        inside = (ranges.low < ranges.start) & (ranges.start < ranges.high)
        return (inside & self.tags.has_never_left & ~self.tags.free).sum(dtype=np.int32)


def longest_path(n: int) -> int:
    """Paths take about n pivots, and a chunk of a batch waits for its longest."""
    return 20 + 5 * n


def uneven(like: Array) -> np.ndarray:
    """Numbers between 1 and 2, among which no simple relation makes for ties."""
    return (1 + np.random.default_rng(0).random(len(like))).astype(like.dtype)


def _with_t(v: Array, value: float) -> Array:
    return jnp.pad(v, (0, 1), constant_values=value)
