"""Complementary pivoting on v − My − cover·τ = b, with the lexicographic rule."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import select


class Tableau(NamedTuple):
    """A basis and its inverse. Variables are numbered v: 0…N−1, y: N…2N−1, and τ: 2N.

    `column` is the entering variable's, in terms of the basis. `noise` is the level below which
    two basic values count as tied.
    """

    inverse: Array
    values: Array
    basis: Array
    entering: Array
    column: Array
    row: Array
    noise: Array
    done: Array

    @classmethod
    def start(cls, b: Array, cover: Array) -> Self:
        """The basis v = b, about to take in τ at the level that makes it feasible."""
        size = len(b)
        need = jnp.where(cover > 0, -b, 0)
        noise = _tolerance(b) * jnp.max(need)
        # Taking the last of tied rows leaves every row lexicographically positive.
        row = size - 1 - jnp.argmax(jnp.flip((need >= jnp.max(need) - noise) & (cover > 0)))
        basis = jnp.arange(size, dtype=jnp.int32)
        identity = jnp.eye(size, dtype=b.dtype)
        done = ~(jnp.max(need) > 0)
        return cls(identity, b, basis, jnp.int32(2 * size), -cover, jnp.int32(row), noise, done)

    def pivot(self, M: Array) -> "Tableau":
        """Exchange the chosen variables, and choose the next pair unless the path has ended."""
        size, row = len(self.values), self.row
        factors = (self.column - (jnp.arange(size) == row)) / self.column[row]
        inverse = self.inverse - factors[:, None] * self.inverse[row][None, :]
        values = self.values - factors * self.values[row]
        leaving, basis = self.basis[row], self.basis.at[row].set(self.entering)

        entering = (leaving + size) % (2 * size)
        original = jnp.where(entering < size, jnp.arange(size) == entering, -M[:, entering % size])
        column = jnp.matmul(inverse, original, precision="highest")
        new = Tableau(inverse, values, basis, entering, column, row, self.noise, self.done)
        blocking = column > 100 * _tolerance(column) * jnp.maximum(jnp.max(jnp.abs(column)), 1e-3)
        done = (leaving == 2 * size) | ~jnp.any(blocking)
        return new._replace(row=new._ratio_test(blocking & ~done), done=done)

    def _ratio_test(self, blocking: Array) -> Array:
        size = len(self.values)

        def least(rows: Array, values: Array, noise: Array) -> Array:
            """Those of `rows` whose ratio no other undercuts by more than the noise."""
            step = jnp.min(jnp.where(rows, (values + noise) / self.column, jnp.inf))
            return rows & (values / self.column <= step)

        def break_ties(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j, rows = carry
            values = self.inverse[:, j]
            return j + 1, least(rows, values, _tolerance(values) * jnp.max(jnp.abs(values)))

        tied = least(blocking, jnp.maximum(self.values, 0), self.noise)
        artificial = tied & (self.basis == 2 * size)
        # Of tied rows, those with a far smaller pivot would only spoil the inverse.
        sturdy = tied & (self.column >= 1e-5 * jnp.max(jnp.where(tied, self.column, 0)))
        _, tied = jax.lax.while_loop(
            lambda carry: (carry[0] < size) & (jnp.sum(carry[1]) > 1),
            break_ties,
            (jnp.int32(0), select(jnp.any(artificial), artificial, sturdy)),
        )
        return jnp.int32(jnp.argmax(tied))

    def spread(self, values: Array) -> Array:
        """Values of the basic variables as one vector (v, y, τ)."""
        return jnp.zeros(2 * len(values) + 1, values.dtype).at[self.basis].set(values)

    def ray(self) -> Array:
        """The direction in (v, y, τ) in which the entering variable would move the point."""
        direction = self.spread(-self.column).at[self.entering].set(1)
        return jnp.where(direction > 100 * _tolerance(direction) * jnp.max(direction), direction, 0)


def _tolerance(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps) ** 0.85
