"""The linear solve behind a derivative: with the free block of A, or with its transpose."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import epsilon, norm, power_of_two
from .._higher_order import solve_variation
from .._linear import Solver, compiled_storage
from .._methods import Method
from .._operators import LU, Operator, Storage, dot
from .._pytree import is_traced
from . import plan
from .criterion import Tolerance
from .driver import Drive, Options
from .inputs import Data
from .traits import Traits


class FreeBlock:
    """The matrix that is A on the `free` block and the identity elsewhere."""

    def __init__(
        self, A: Operator, storage: Storage, free: Array, method: Method | None, aim: plan.Aim
    ) -> None:
        A, dtype = jax.lax.stop_gradient(A) if is_traced(A) else A, storage.diagonal.dtype
        self.storage, self.free = storage, free
        if Traits(A).goes_dense:
            self.solvers = _dense_solvers(A, free, dtype)
        else:
            self.solvers = _sparse_solvers(
                A, free, plan.linear_stages(Traits(A), method, aim), dtype
            )

    def solve(self, b: Array) -> Array:
        forward, backward = (functools.partial(self._apply, solve) for solve in self.solvers)
        return jax.lax.custom_linear_solve(self._matvec, b, forward, backward)

    def solve_variation(self, b: Array) -> Array:
        solvers = (functools.partial(self._apply, solve, None) for solve in self.solvers)
        return solve_variation(self._matvec, b, *solvers)

    def _matvec(self, x: Array) -> Array:
        return jnp.where(self.free, self.storage.matvec(jnp.where(self.free, x, 0)), x)

    def _apply(self, solve: Solver, _: Any, b: Array) -> Array:
        """A zero b gives zero, even where the block is singular."""
        given = jnp.where(self.free, b, 0)
        return jnp.where(self.free & jnp.any(given != 0), solve(given), b)


def _dense_solvers(A: Operator, free: Array, dtype: np.dtype) -> tuple[Solver, Solver]:
    """One LU factorisation for both directions; NaN if the block is singular to rounding."""
    system: Any = compiled_storage(A, "dense", dtype)[0]
    block = jnp.where(free[:, None] & free[None, :], system.matrix, jnp.eye(len(free), dtype=dtype))
    rows = power_of_two(jnp.max(jnp.abs(block), axis=1))
    block /= rows[:, None]
    columns = power_of_two(jnp.max(jnp.abs(block), axis=0))
    block /= columns[None, :]
    lu, eps = LU.of(block), epsilon(block)
    regular = jnp.min(jnp.abs(jnp.diagonal(lu.factors))) > eps**0.8

    def solve(b: Array, transposed: bool) -> Array:
        b = b / (columns if transposed else rows)
        x = lu.solve_transposed(b) if transposed else lu.solve(b)
        error = norm(dot(block.T if transposed else block, x) - b)
        accurate = regular & (error <= eps**0.3 * norm(b))
        return jnp.where(accurate, x / (rows if transposed else columns), jnp.nan)

    return functools.partial(solve, transposed=False), functools.partial(solve, transposed=True)


def _sparse_solvers(
    A: Operator, free: Array, stages: list[plan.Stage], dtype: np.dtype
) -> tuple[Solver, Solver]:
    """The linear system is an LCP of free and fixed entries, so it gets the same loop and check."""
    upper = jnp.where(free, jnp.inf, 0).astype(dtype)
    limits = (1e-9, 1e-4) if dtype == np.float64 else (1e-6, 1e-3)
    tolerance = Tolerance(None, None, *(np.asarray(limit, dtype) for limit in limits))

    def solve(A: Operator, b: Array) -> Array:
        solution = Drive.of(A, Data(-b, -upper, upper, None), stages, tolerance, Options()).traced()
        return jnp.where(solution.converged, solution.z, jnp.nan)

    return lambda b: solve(A, b), lambda b: solve(A._derive(_transposed) or A, b)


def _transposed(A: Operator) -> Operator | None:
    """None for a matrix that is known to be symmetric, so that its storages serve again."""
    flipped = A._transpose()
    same = jax.tree.structure(flipped) == jax.tree.structure(A) and not is_traced(A, flipped)
    return None if same and np.array_equal(flipped.values, A.values) else flipped
