"""Complementary pivoting on v = My + cover·τ + b, with the lexicographic rule."""

from typing import NamedTuple

from jax import Array

from .._operators import dot
from .._support.arrays import epsilon, namespace
from .._support.control import set_at, while_loop

BATCH = 32
"""The most pivots that a tableau takes between two calls of `flushed`."""


class Table(NamedTuple):
    """A matrix with a row for each nonbasic variable, under rank-one updates.

    Applied one by one, the updates would stream the whole matrix through memory at each pivot. They
    are collected instead, as base − leftᵀ·right, and applied by one matrix product. A row with
    `unit` ≥ 0 has had its base replaced by that unit vector.
    """

    base: Array
    unit: Array
    left: Array
    right: Array
    used: Array

    @staticmethod
    def of(base: Array) -> "Table":
        xp = namespace(base)
        left, right = (xp.zeros((BATCH, size), base.dtype) for size in base.shape)
        return Table(base, xp.full(len(base), -1, xp.int32), left, right, xp.int32(0))

    def row(self, i: Array) -> Array:
        xp = namespace(self.base)
        unit = self.unit[i]
        base = xp.where(unit < 0, self.base[i], _unit_vector(unit, self.right[0]))
        return base - dot(self.left[:, i], self.right)

    def exchanged(self, i: Array, j: Array, factors: Array) -> "Table":
        """Row i replaced by unit vector j, and then `factors` times column j taken off each row."""
        xp = namespace(self.base)
        base = xp.where(self.unit < 0, self.base[:, j], (self.unit == j).astype(factors.dtype))
        column = base - dot(self.right[:, j], self.left)
        left = set_at(self.left, self.used, column)
        left = set_at(left, (slice(None), i), _unit_vector(self.used, left[:, 0]))
        right = set_at(self.right, self.used, factors)
        return Table(self.base, set_at(self.unit, i, j), left, right, self.used + 1)

    def flushed(self) -> "Table":
        xp = namespace(self.base)
        columns = xp.arange(self.base.shape[1], dtype=self.unit.dtype)
        units = (self.unit[:, None] == columns[None, :]).astype(self.base.dtype)
        base = xp.where(self.unit[:, None] < 0, self.base, units)
        return Table.of(base - dot(self.left.T, self.right))


class Tableau(NamedTuple):
    """The basic variables as `values` − `table`ᵀ·(the nonbasic ones), and the next pivot.

    Variables are numbered v: 0…N−1, y: N…2N−1, and τ: 2N. `place` holds each one's position in the
    basis, or ~(its row of the table) if it is nonbasic. The `entering` variable, with its `column`,
    is about to take `position`. Two values closer than `noise` are tied.
    """

    table: Table
    values: Array
    basis: Array
    place: Array
    entering: Array
    column: Array
    position: Array
    noise: Array
    done: Array

    @staticmethod
    def start(M: Array, b: Array, cover: Array) -> "Tableau":
        """The basis v = b, about to take in τ at the level that makes it feasible."""
        xp = namespace(b)
        size = len(b)
        need = xp.where(cover > 0, -b, 0)
        noise = _tolerance(b) * xp.max(need)
        # Taking the last of tied rows leaves every row lexicographically positive.
        tied = (need >= xp.max(need) - noise) & (cover > 0)
        position = xp.int32(size - 1 - xp.argmax(xp.flip(tied)))
        table = Table.of(-xp.concatenate([M.T, cover[None]]))
        basis = xp.arange(size, dtype=xp.int32)
        place = xp.concatenate([basis, ~xp.arange(size + 1, dtype=xp.int32)])
        done = ~(xp.max(need) > 0)
        return Tableau(table, b, basis, place, xp.int32(2 * size), -cover, position, noise, done)

    def pivot(self) -> "Tableau":
        """Exchange the chosen variables, and choose the next pair unless the path has ended."""
        xp = namespace(self.values)
        size, position = len(self.values), self.position
        factors = (self.column - _unit_vector(position, self.column)) / self.column[position]
        slot, leaving = ~self.place[self.entering], self.basis[position]
        table = self.table.exchanged(slot, position, factors)
        entering = (leaving + size) % (2 * size)
        column = table.row(xp.maximum(~self.place[entering], 0))
        new = self._replace(
            table=table,
            values=self.values - factors * self.values[position],
            basis=set_at(self.basis, position, self.entering),
            place=set_at(set_at(self.place, self.entering, position), leaving, ~slot),
            entering=entering,
            column=column,
        )
        blocking = column > 100 * _tolerance(column) * xp.maximum(xp.max(xp.abs(column)), 1e-3)
        done = (leaving == 2 * size) | ~xp.any(blocking)
        return new._replace(position=new._ratio_test(blocking & ~done), done=done)

    def flushed(self) -> "Tableau":
        return self._replace(table=self.table.flushed())

    def _ratio_test(self, blocking: Array) -> Array:
        xp = namespace(self.values)
        size = len(self.values)

        def least(rows: Array, values: Array, noise: Array) -> Array:
            """Those of `rows` whose ratio no other undercuts by more than the noise."""
            step = xp.min(xp.where(rows, (values + noise) / self.column, xp.inf))
            return rows & (values / self.column <= step)

        def break_ties(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j, rows = carry  # Column j of the basis's inverse is vⱼ's column.
            place = self.place[j]
            values = xp.where(
                place < 0, self.table.row(xp.maximum(~place, 0)), _unit_vector(place, self.column)
            )
            return j + 1, least(rows, values, _tolerance(values) * xp.max(xp.abs(values)))

        tied = least(blocking, xp.maximum(self.values, 0), self.noise)
        artificial = tied & (self.basis == 2 * size)
        # Of tied rows, those with a far smaller pivot would only spoil the table.
        sturdy = tied & (self.column >= 1e-5 * xp.max(xp.where(tied, self.column, 0)))
        _, tied = while_loop(
            lambda carry: (carry[0] < size) & (xp.sum(carry[1]) > 1),
            break_ties,
            (xp.int32(0), xp.where(xp.any(artificial), artificial, sturdy)),
        )
        return xp.int32(xp.argmax(tied))

    def spread(self, values: Array) -> Array:
        """Values of the basic variables as one vector (v, y, τ)."""
        xp = namespace(self.values)
        return xp.where(
            self.place >= 0, values[xp.maximum(self.place, 0)], xp.zeros((), values.dtype)
        )

    def ray(self) -> Array:
        """The direction in (v, y, τ) in which the entering variable would move the point."""
        xp = namespace(self.values)
        direction = set_at(self.spread(-self.column), self.entering, 1)
        return xp.where(direction > 100 * _tolerance(direction) * xp.max(direction), direction, 0)


def _unit_vector(i: Array, like: Array) -> Array:
    return (namespace(like).arange(len(like), dtype=i.dtype) == i).astype(like.dtype)


def _tolerance(x: Array) -> float:
    return epsilon(x) ** 0.85
