"""Dense factorisations and triangular solves."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import scipy.linalg.lapack

from .._support.arrays import Array
from .._support.lapack_batches import on_one_thread
from .._support.platforms import by_platform
from .analysis.entries import gather

lapack: Any = scipy.linalg.lapack

_TRIDIAGONAL_WORK = 5  # The operations that jaxlib counts for each row.


class LU(NamedTuple):
    """The factors of matrix[permutation], in one array.

    SciPy's interface keeps only the pivots, and would loop over them again in every solve.
    """

    factors: Array
    permutation: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """The loop that forms the permutation is quicker for a whole batch than for its chunks."""
        n = len(matrix)
        factors, pivots = on_one_thread(lambda x: jax.lax.linalg.lu(x)[:2], n * matrix.size, matrix)
        return cls(factors, jax.lax.linalg.lu_pivots_to_permutation(pivots, n))

    def solve(self, b: Array) -> Array:
        y = solve_triangular(
            self.factors, gather(b, self.permutation), lower=True, unit_diagonal=True
        )
        return solve_triangular(self.factors, y)

    def solve_transposed(self, b: Array) -> Array:
        y = solve_triangular(self.factors, b, trans=1)
        x = solve_triangular(self.factors, y, trans=1, lower=True, unit_diagonal=True)
        return jnp.asarray(x).at[self.permutation].set(x, unique_indices=True)


def solve_dense(matrix: Array, b: Array) -> Array:
    """The solution in either executor; not finite if the matrix is singular."""
    if not isinstance(matrix, np.ndarray):
        fixed = jax.lax.stop_gradient(matrix)
        product = functools.partial(jnp.matmul, matrix, precision="highest")
        solvers = lambda _, b: _eliminated(fixed, b), lambda _, b: _eliminated(fixed.T, b)
        return jax.lax.custom_linear_solve(product, b, *solvers)
    *_, x, singular = lapack.dgesv(matrix, b)
    return x + np.nan if singular else x


def _eliminated(matrix: Array, b: Array) -> Array:
    """A GPU factorises the members of a batch together only if they are square."""
    return by_platform(matrix, b, cpu=_along_with, gpu=lambda matrix, b: LU.of(matrix).solve(b))


def _along_with(matrix: Array, b: Array) -> Array:
    """b is factorised along with the matrix. That spares XLA the loop that forms a permutation."""
    factors = LU.of(jnp.column_stack([matrix, b])).factors
    return solve_triangular(*jnp.split(factors, [len(b)], axis=1)).reshape(b.shape)


def solve_definite(matrix: Array, b: Array) -> Array:
    """By Cholesky's factor of the upper triangle. It is NaN unless that is positive definite."""
    routine = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    factor = on_one_thread(routine, len(b) * matrix.size, matrix.T)  # LAPACK goes by columns.
    return solve_triangular(factor, solve_triangular(factor, b, lower=True), lower=True, trans=1)


def solve_triangular(matrix: Array, b: Array, **options: Any) -> Array:
    routine = functools.partial(jsl.solve_triangular, **options)
    return on_one_thread(routine, len(b) * b.size, matrix, b)


def solve_tridiagonal(below: Array, middle: Array, above: Array, b: Array) -> Array:
    """Each diagonal has an entry for each row."""
    routine = jax.lax.linalg.tridiagonal_solve
    work = _TRIDIAGONAL_WORK * len(b)
    return on_one_thread(routine, work, below, middle, above, b[:, None])[:, 0]
