"""Complementary pivoting on v = My + cover·τ + b, with the lexicographic rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._control import while_loop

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
        left, right = (jnp.zeros((BATCH, size), base.dtype) for size in base.shape)
        return Table(base, jnp.full(len(base), -1, jnp.int32), left, right, jnp.int32(0))

    def row(self, i: Array) -> Array:
        unit = self.unit[i]
        base = jnp.where(unit < 0, self.base[i], _unit_vector(unit, self.right[0]))
        return base - jnp.matmul(self.left[:, i], self.right, precision="highest")

    def exchanged(self, i: Array, j: Array, factors: Array) -> "Table":
        """Row i replaced by unit vector j, and then `factors` times column j taken off each row."""
        base = jnp.where(self.unit < 0, self.base[:, j], (self.unit == j).astype(factors.dtype))
        column = base - jnp.matmul(self.right[:, j], self.left, precision="highest")
        left = self.left.at[self.used].set(column)
        left = left.at[:, i].set(_unit_vector(self.used, left[:, 0]))
        right = self.right.at[self.used].set(factors)
        return Table(self.base, self.unit.at[i].set(j), left, right, self.used + 1)

    def flushed(self) -> "Table":
        units = jax.nn.one_hot(self.unit, self.base.shape[1], dtype=self.base.dtype)
        base = jnp.where(self.unit[:, None] < 0, self.base, units)
        return Table.of(base - jnp.matmul(self.left.T, self.right, precision="highest"))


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
        size = len(b)
        need = jnp.where(cover > 0, -b, 0)
        noise = _tolerance(b) * jnp.max(need)
        # Taking the last of tied rows leaves every row lexicographically positive.
        tied = (need >= jnp.max(need) - noise) & (cover > 0)
        position = jnp.int32(size - 1 - jnp.argmax(jnp.flip(tied)))
        table = Table.of(-jnp.concatenate([M.T, cover[None]]))
        basis = jnp.arange(size, dtype=jnp.int32)
        place = jnp.concatenate([basis, ~jnp.arange(size + 1, dtype=jnp.int32)])
        done = ~(jnp.max(need) > 0)
        return Tableau(table, b, basis, place, jnp.int32(2 * size), -cover, position, noise, done)

    def pivot(self) -> "Tableau":
        """Exchange the chosen variables, and choose the next pair unless the path has ended."""
        size, position = len(self.values), self.position
        factors = (self.column - _unit_vector(position, self.column)) / self.column[position]
        slot, leaving = ~self.place[self.entering], self.basis[position]
        table = self.table.exchanged(slot, position, factors)
        entering = (leaving + size) % (2 * size)
        column = table.row(jnp.maximum(~self.place[entering], 0))
        new = self._replace(
            table=table,
            values=self.values - factors * self.values[position],
            basis=self.basis.at[position].set(self.entering),
            place=self.place.at[self.entering].set(position).at[leaving].set(~slot),
            entering=entering,
            column=column,
        )
        blocking = column > 100 * _tolerance(column) * jnp.maximum(jnp.max(jnp.abs(column)), 1e-3)
        done = (leaving == 2 * size) | ~jnp.any(blocking)
        return new._replace(position=new._ratio_test(blocking & ~done), done=done)

    def flushed(self) -> "Tableau":
        return self._replace(table=self.table.flushed())

    def _ratio_test(self, blocking: Array) -> Array:
        size = len(self.values)

        def least(rows: Array, values: Array, noise: Array) -> Array:
            """Those of `rows` whose ratio no other undercuts by more than the noise."""
            step = jnp.min(jnp.where(rows, (values + noise) / self.column, jnp.inf))
            return rows & (values / self.column <= step)

        def break_ties(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j, rows = carry  # Column j of the basis's inverse is vⱼ's column.
            place = self.place[j]
            values = jnp.where(place < 0, self.table.row(~place), _unit_vector(place, self.column))
            return j + 1, least(rows, values, _tolerance(values) * jnp.max(jnp.abs(values)))

        tied = least(blocking, jnp.maximum(self.values, 0), self.noise)
        artificial = tied & (self.basis == 2 * size)
        # Of tied rows, those with a far smaller pivot would only spoil the table.
        sturdy = tied & (self.column >= 1e-5 * jnp.max(jnp.where(tied, self.column, 0)))
        _, tied = while_loop(
            lambda carry: (carry[0] < size) & (jnp.sum(carry[1]) > 1),
            break_ties,
            (jnp.int32(0), jnp.where(jnp.any(artificial), artificial, sturdy)),
        )
        return jnp.int32(jnp.argmax(tied))

    def spread(self, values: Array) -> Array:
        """Values of the basic variables as one vector (v, y, τ)."""
        return jnp.where(self.place >= 0, values[self.place], jnp.zeros((), values.dtype))

    def ray(self) -> Array:
        """The direction in (v, y, τ) in which the entering variable would move the point."""
        direction = self.spread(-self.column).at[self.entering].set(1)
        return jnp.where(direction > 100 * _tolerance(direction) * jnp.max(direction), direction, 0)


def _unit_vector(i: Array, like: Array) -> Array:
    return jax.nn.one_hot(i, len(like), dtype=like.dtype)


def _tolerance(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps) ** 0.85
