"""Complementary pivoting on v = My + cover·τ + b, with the lexicographic rule."""

from typing import NamedTuple, Self

import numpy as np

from ..._operators import dot
from ..._support.arrays import TRUE, Array, epsilon, int32, namespace
from ..._support.control import select, set_at, while_loop
from ..._support.flow import PLAIN, Flow

_BLOCK = 32  # The updates that are applied by one matrix product.
_SHORT = 0.5  # As the cost of a pivot. A block then has two trips, beside five other waits.
_CACHED = 64  # A table with this many columns stays in the cache, and is updated at each pivot.
_TIE = 0.85  # As a power of ε: the rounding that a path's pivots build up.
_ZERO = 100  # An entry within this many ties of 0, beside the largest, is no pivot.
_UNIT = 1e-3  # The columns are scaled, so one that is all below this is itself rounding.
_STURDY = 1e-5  # Of tied rows, one whose pivot is this much smaller would spoil the table.


class _Table(NamedTuple):
    """A matrix with a row for each nonbasic variable, under rank-one updates."""

    base: Array

    def row(self, i: Array) -> Array:
        return self.base[i]

    def exchanged(self, i: Array, j: Array, factors: Array, count: Array) -> "_Table":
        """Row i replaced by unit vector j, and then `factors` times column j taken off each row."""
        xp = namespace(factors)
        here = _is(i, len(self.base))
        base = xp.where(here[:, None], _unit_vector(j, factors)[None], self.base)
        return _Table(base - xp.where(here, 1, self.base[:, j])[:, None] * factors[None])


class _BlockedTable(NamedTuple):
    """Likewise, where each update would stream the whole matrix through memory.

    They are collected instead, as base − leftᵀ·right. A row with `unit` ≥ 0 has had its base
    replaced by that unit vector.
    """

    base: Array
    unit: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, base: Array) -> Self:
        xp = namespace(base)
        left, right = (xp.zeros((_BLOCK, size), base.dtype) for size in base.shape)
        return cls(base, xp.full(len(base), -1, xp.int32), left, right)

    def row(self, i: Array) -> Array:
        unit = self.unit[i]
        base = namespace(unit).where(unit < 0, self.base[i], _unit_vector(unit, self.right[0]))
        return base - dot(self.left[:, i], self.right)

    def exchanged(self, i: Array, j: Array, factors: Array, count: Array) -> Self:
        xp = namespace(factors)
        used = count % _BLOCK
        base = xp.where(self.unit < 0, self.base[:, j], (self.unit == j).astype(factors.dtype))
        left = set_at(self.left, used, base - dot(self.right[:, j], self.left))
        left = set_at(left, (slice(None), i), _unit_vector(used, left[:, 0]))
        right = set_at(self.right, used, factors)
        return self._replace(unit=set_at(self.unit, i, j), left=left, right=right)

    def flushed(self) -> Self:
        xp = namespace(self.base)
        units = self.unit[:, None] == xp.arange(self.base.shape[1], dtype=xp.int32)[None]
        base = xp.where(self.unit[:, None] < 0, self.base, units.astype(self.base.dtype))
        return self.of(base - dot(self.left.T, self.right))


class Tableau(NamedTuple):
    """The basic variables as `values` − `table`ᵀ·(the nonbasic ones), and the next pivot.

    Variables are numbered v: 0…N−1, y: N…2N−1, and τ: 2N. `place` holds each one's position in the
    basis, or ~(its row of the table) if it is nonbasic. The `entering` variable, with its `column`,
    is about to take `position`. Two values closer than `noise` are tied.
    """

    table: _Table | _BlockedTable
    values: Array
    basis: Array
    place: Array
    entering: Array
    column: Array
    position: Array
    noise: Array
    pivots: Array

    @classmethod
    def start(cls, M: Array, b: Array, cover: Array) -> Self:
        """The basis v = b, about to take in τ at the level that makes it feasible."""
        xp = namespace(b)
        size = len(b)
        need = xp.where(cover > 0, -b, 0)
        every = np.arange(2 * size + 1, dtype=np.int32)
        noise = _tie(b) * need.max()
        basis = every[:size]
        # Taking the last of tied rows leaves every row lexicographically positive.
        position = xp.where((need >= need.max() - noise) & (need > 0), basis, -1).max()
        base = -xp.concatenate([M.T, cover[None]])
        table = _Table(base) if size <= _CACHED else _BlockedTable.of(base)
        place = np.where(every < size, every, ~(every - size))
        return cls(table, b, basis, place, xp.int32(2 * size), -cover, position, noise, xp.int32(0))

    @property
    def done(self) -> Array:
        """The path has ended, at a solution or on a ray."""
        return self.position < 0

    def advanced(self, limit: Array, flow: Flow) -> Self:
        """After a block of pivots, with no more than `limit` in all."""
        last = self._pivoted(namespace(limit).minimum(self.pivots + _BLOCK, limit), flow)
        blocked = isinstance(table := last.table, _BlockedTable)
        return last._replace(table=table.flushed()) if blocked else last

    def followed(self, limit: Array, flow: Flow) -> Self:
        """At the end of the path, or after `limit` pivots."""
        if isinstance(self.table, _Table):
            return self._pivoted(limit, flow)
        return while_loop(lambda t: t._goes_on(limit), lambda t: t.advanced(limit, flow), self)

    @property
    def is_complementary(self) -> Array:
        """τ has left the basis, or has not entered it."""
        return self.place[-1] < 0

    def read(self, swapped: Array) -> tuple[Array, Array, Array]:
        """Of each y, or its v where `swapped`: whether it is basic, its value, and its ray."""
        xp = namespace(self.values)
        size = len(self.values)
        place = xp.where(swapped, self.place[:size], self.place[size:-1])
        which = np.arange(size, dtype=np.int32) + xp.where(swapped, 0, int32(size))
        basic = place >= 0
        position = xp.maximum(place, 0)
        rising = -self.column > _ZERO * _tie(self.column) * xp.maximum((-self.column).max(), 1)
        rate = xp.where(rising, -self.column, 0)[position]
        ray = xp.where(basic, rate, (which == self.entering).astype(rate.dtype))
        return (
            basic,
            xp.where(basic, self.values[position], 0),
            xp.where(self.is_complementary, 0, ray),
        )

    def _goes_on(self, limit: Array) -> Array:
        return (self.pivots < limit) & ~self.done

    def _pivoted(self, limit: Array, flow: Flow) -> Self:
        """To break a tie takes a loop. So pivots share a trip only up to the first tie."""

        def pivot(last: Self) -> Self:
            new, tied = last._exchanged()
            return new._leaving_at(new._lexicographic(tied))

        def pivot_unless_tied(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            new, tied = carry[0]._exchanged()
            is_clear = tied.sum(dtype=np.int32) <= 1
            return select(is_clear, new._leaving_at(tied), carry[0]), is_clear

        start = self
        if flow != PLAIN:
            start, _ = flow.for_cost(_SHORT).loop(
                lambda carry: carry[0]._goes_on(limit) & carry[1], pivot_unless_tied, (self, TRUE)
            )
        return while_loop(lambda t: t._goes_on(limit), pivot, start)

    def _exchanged(self) -> tuple[Self, Array]:
        """With the chosen variables exchanged, and the positions that the next one may take."""
        xp = namespace(self.values)
        size = len(self.values)
        position = self.position
        factors = (self.column - _unit_vector(position, self.column)) / self.column[position]
        slot = ~self.place[self.entering]
        leaving = self.basis[position]
        table = self.table.exchanged(slot, position, factors, self.pivots)
        entering = xp.where(leaving < size, leaving + size, leaving - size)
        place = xp.where(_is(self.entering, len(self.place)), position, self.place)
        new = self._replace(
            table=table,
            values=self.values - factors * self.values[position],
            basis=xp.where(_is(position, size), self.entering, self.basis),
            place=xp.where(_is(leaving, len(place)), ~slot, place),
            entering=entering,
            column=table.row(xp.maximum(~self.place[entering], 0)),
            pivots=self.pivots + 1,
        )
        return new, new._ratio_test(solved=leaving == 2 * size)

    def _ratio_test(self, solved: Array) -> Array:
        """The positions of the variables that block the entering one first."""
        xp = namespace(self.values)
        column = self.column
        blocking = column > _ZERO * _tie(column) * xp.maximum(abs(column).max(), _UNIT)
        tied = self._least(blocking & ~solved, xp.maximum(self.values, 0), self.noise)
        is_tau = self.basis == 2 * len(column)  # It goes first.
        merit = xp.where(tied, xp.where(is_tau, xp.inf, column), 0)
        return tied & (merit >= _STURDY * merit.max())

    def _lexicographic(self, tied: Array) -> Array:
        """Of the tied positions, the one that the rule picks."""
        xp = namespace(self.values)

        def narrowed(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j, rows = carry  # Column j of the basis's inverse is vⱼ's column.
            place = self.place[j]
            nonbasic = self.table.row(xp.maximum(~place, 0))
            values = xp.where(place < 0, nonbasic, _unit_vector(place, self.column))
            return j + 1, self._least(rows, values, _tie(values) * abs(values).max())

        def is_open(carry: tuple[Array, Array]) -> Array:
            return (carry[0] < len(tied)) & (carry[1].sum(dtype=xp.int32) > 1)

        return while_loop(is_open, narrowed, (xp.int32(0), tied))[1]

    def _least(self, rows: Array, values: Array, noise: Array) -> Array:
        """Those of `rows` whose ratio no other undercuts by more than the noise."""
        xp = namespace(values)
        step = xp.where(rows, (values + noise) / self.column, xp.inf).min()
        return rows & (values / self.column <= step)

    def _leaving_at(self, rows: Array) -> Self:
        """With none of them, the path has ended."""
        xp = namespace(rows)
        return self._replace(
            position=xp.where(rows, xp.arange(len(rows), dtype=xp.int32), -1).max()
        )


def _is(i: Array, size: int) -> Array:
    return namespace(i).arange(size, dtype=i.dtype) == i


def _unit_vector(i: Array, like: Array) -> Array:
    return _is(i, len(like)).astype(like.dtype)


def _tie(x: Array) -> float:
    return epsilon(x) ** _TIE
