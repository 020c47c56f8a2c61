"""Dense storage."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from .lu import LU, solve_triangular
from .storage import Rule, System
from .substitution import LoopSplitting


def _product(matrix: Array, v: Array) -> Array:
    # By default accelerators round float32 operands further, which would falsify residuals.
    return jnp.matmul(matrix, v, precision="highest")


class DenseSplitting(LoopSplitting):
    below: Array
    above: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        return cls(jnp.diagonal(matrix), jnp.tril(matrix, -1), jnp.triu(matrix, 1))

    def lower(self, v: Array) -> Array:
        return _product(self.below, v)

    def upper(self, v: Array) -> Array:
        return _product(self.above, v)

    def forward(self, rule: Rule) -> Array:
        if rule.is_linear:
            matrix = -rule.gain[:, None] * self.below
            return solve_triangular(matrix, rule.offset, lower=True, unit_diagonal=True)

        def row(i: Array, v: Array) -> Array:
            return v.at[i].set(rule.rows(lambda field: field[i])(_product(self.below[i], v)))

        return jax.lax.fori_loop(0, len(self.diagonal), row, jnp.zeros_like(rule.offset))

    def backward(self, rule: Rule) -> Array:
        matrix = -rule.gain[:, None] * self.below.T
        return solve_triangular(matrix, rule.offset, lower=False, unit_diagonal=True)


class DenseSystem(System):
    matrix: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        return cls(jnp.diagonal(matrix), matrix)

    def matvec(self, v: Array) -> Array:
        return _product(self.matrix, v)

    def factor(self, left: Array, right: Array, extra: Array) -> Callable[[Array], Array]:
        return LU.of(left[:, None] * self.matrix * right[None, :] + jnp.diag(extra)).solve
