"""Dense storage."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array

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
            return jsl.solve_triangular(matrix, rule.offset, lower=True, unit_diagonal=True)

        def row(i: Array, v: Array) -> Array:
            return v.at[i].set(rule.rows(lambda field: field[i])(_product(self.below[i], v)))

        return jax.lax.fori_loop(0, len(self.diagonal), row, jnp.zeros_like(rule.offset))

    def backward(self, rule: Rule) -> Array:
        matrix = -rule.gain[:, None] * self.below.T
        return jsl.solve_triangular(matrix, rule.offset, lower=False, unit_diagonal=True)


class DenseSystem(System):
    matrix: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        return cls(jnp.diagonal(matrix), matrix)

    def matvec(self, v: Array) -> Array:
        return _product(self.matrix, v)

    def factor(self, left: Array, right: Array, extra: Array) -> Callable[[Array], Array]:
        return functools.partial(
            lu_solve,
            jax.lax.linalg.lu(left[:, None] * self.matrix * right[None, :] + jnp.diag(extra)),
        )


def lu_solve(factors: Any, b: Array) -> Array:
    """Solve with the result of `lax.linalg.lu`.

    SciPy's interface keeps only the pivots, and loops over them again in every solve.
    """
    lu, _, permutation = factors
    y = jsl.solve_triangular(lu, b[permutation], lower=True, unit_diagonal=True)
    return jsl.solve_triangular(lu, y)
