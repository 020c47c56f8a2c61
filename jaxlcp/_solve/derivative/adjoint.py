"""The linear solve behind a derivative: with the free block of A, or with its transpose."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._linear import DenseLayout, DenseSystem, MultilevelLayout, Solver, coarsening_of
from ..._methods import Method, Problem
from ..._operators import Operator, Storage
from ..._support.arrays import Array
from ..._support.higher_order import solve_variation
from ..._support.pytree import PyTree, is_traced
from ..executors.traced import Program
from ..inputs import Data, in_dtype
from ..planning.plan import Aim, Plan
from ..planning.planner import linear_plan
from ..planning.traits import Traits
from ..stopping.criterion import Tolerance
from .dense_adjoint import dense_solvers

# The relative tolerance of a sparse solve, and the leeway for its rounding.
_LIMITS = {"float64": (1e-9, 1e-4), "float32": (1e-6, 1e-3)}


class Inverse(PyTree):
    """What the host has to prepare for solves with any block of A."""

    def solvers(
        self, problem: Problem, z: Array, w: Array, sound: Array
    ) -> tuple[Array, Solver, Solver]:
        """The free entries of a solution, and solvers for their block and for its transpose.

        They will have no work to do unless the solution is `sound`.
        """
        raise NotImplementedError


def inverse_of(A: Operator, dtype: np.dtype, method: Method | None, aim: Aim) -> Inverse:
    """`method` and `aim` are those of the solve that is differentiated."""
    A = jax.lax.stop_gradient(A) if is_traced(A) else A
    if Traits(A).goes_dense:
        system = DenseLayout().compiled(A, dtype).storage
        assert isinstance(system, DenseSystem)
        return _DenseInverse(system.matrix)
    return _PlannedInverse.of(A, linear_plan(Traits(A), method, aim), dtype)


class FreeBlock:
    """The matrix that is A on the `free` block and the identity elsewhere."""

    def __init__(self, storage: Storage, free: Array, *solvers: Solver) -> None:
        self.storage, self.free, self.solvers = storage, free, solvers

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


class _DenseInverse(Inverse):
    matrix: Array

    def solvers(
        self, problem: Problem, z: Array, w: Array, sound: Array
    ) -> tuple[Array, Solver, Solver]:
        return dense_solvers(self.matrix, problem, z, w, sound)


class _PlannedInverse(Inverse):
    """The linear system is an LCP of free and fixed entries, so it gets the same loop and check.

    `backward` solves with the transpose of A's rows times `weights`.
    """

    forward: Program
    backward: Program
    weights: Array | None

    @classmethod
    def of(cls, A: Operator, plan: Plan, dtype: np.dtype) -> Self:
        default, leeway = (np.asarray(limit, dtype) for limit in _LIMITS[dtype.name])

        def program(A: Operator) -> Program:
            return Program.of(
                A, Tolerance(default=default, leeway=leeway), plan.typed(dtype), dtype
            )

        if not isinstance(plan.stages[0].layout, MultilevelLayout):
            return cls(program(A), program(A._derive(_transposed) or A), None)
        A = Traits(A).with_levels()
        flipped, weights = A._derive(_transposed_with_levels)
        return cls(program(A), program(flipped or A), in_dtype(weights, dtype))

    def solvers(
        self, problem: Problem, z: Array, w: Array, sound: Array
    ) -> tuple[Array, Solver, Solver]:
        free = ~jnp.logical_or(*problem.active(z, w))

        def solve(program: Program, b: Array) -> Array:
            upper = jnp.where(free & sound, jnp.inf, 0).astype(b.dtype)
            solution = program(Data(-b, -upper, upper))
            return jnp.where(solution.converged, solution.z, jnp.nan)

        def solve_transposed(b: Array) -> Array:
            x = solve(self.backward, b)
            return x if self.weights is None else self.weights * x

        return free, functools.partial(solve, self.forward), solve_transposed


def _transposed(A: Operator) -> Operator | None:
    """None for a symmetric matrix, so that its storages serve again."""
    return A._adjoint()


def _transposed_with_levels(A: Operator) -> tuple[Operator | None, np.ndarray | None]:
    """The transpose of A with its rows weighted as for multigrid, and the weights if it has any."""
    coarsening, A = coarsening_of(A), A._sparse()
    if coarsening.is_symmetric:
        flipped = _transposed(A._replace(_coarsening=None))
        return flipped and flipped._replace(_coarsening=A._coarsening), None
    weights = coarsening.weighting.weights
    by_entry = weights[A._pattern.entries.rows].astype(A.dtype if A.dtype.kind == "f" else float)
    flipped = A._replace(values=by_entry * A.values)._transpose()
    return flipped._replace(_coarsening=A._coarsening and coarsening.weighted_transpose), weights
