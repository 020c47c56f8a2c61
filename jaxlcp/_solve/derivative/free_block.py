"""The derivative for a box. Entries at a bound follow it, and the free ones keep w = 0:

A_FF dz_F = −(dq + dA z + A dz_B)_F.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._constraints import Active, Box, Constraints, as_box
from ..._linear import DenseLayout, DenseSystem, MultilevelLayout, Solver, coarsening_of
from ..._methods import Problem
from ..._operators import Operator, Storage
from ..._support.arrays import Array, Map
from ..._support.higher_order import solve_variation, variation
from ..._support.pytree import is_traced
from ..data import Data
from ..executors.program import Program
from ..inputs import in_dtype
from ..planning.case import Case
from ..planning.linear import linear_plan
from ..planning.plan import Plan
from ..planning.traits import Traits
from ..stopping.criterion import Tolerance
from .base import LIMITS, Lineariser
from .dense_block import dense_solvers


class BlockInverse(Lineariser):
    """What the host has to prepare for solves with any block of A."""

    def at(self, problem: Problem[Storage], z: Array, w: Array, sound: Array) -> "FreeBlock":
        fixed = jax.lax.stop_gradient(problem)
        free, forward, backward = self.solvers(fixed, z, w, sound)
        # Between equal bounds, the sign of w tells which one holds z.
        below, above = z - fixed.low, fixed.high - z
        at_upper = ~free & ((above < below) | (above == below) & (w < 0))
        active = ~free & ~at_upper, at_upper
        return FreeBlock(problem, problem.A.matvec, free, free & sound, active, forward, backward)

    def solvers(
        self, problem: Problem, z: Array, w: Array, sound: Array
    ) -> tuple[Array, Solver, Solver]:
        """The free entries of a solution, and solvers for their block and for its transpose."""
        raise NotImplementedError


def by_free_block(case: Case) -> BlockInverse:
    """For the case that is differentiated."""
    A = case.matrix.A
    A = jax.lax.stop_gradient(A) if is_traced(A) else A
    dtype = case.data.q.dtype
    if Traits(A).goes_dense:
        system = DenseLayout().compiled(A, dtype).storage
        assert isinstance(system, DenseSystem)
        return _DenseInverse(system.matrix)
    return _PlannedInverse.of(A, linear_plan(case._replace(matrix=Traits(A))), dtype)


class FreeBlock(NamedTuple):
    """The matrix that is A on the `block`, and the identity elsewhere.

    That block is the `free` entries of a sound solution, and else empty.
    """

    problem: Problem[Storage]
    product: Map
    free: Array
    block: Array
    active: Active
    forward: Solver
    backward: Solver
    is_transposable: bool = True

    def with_product(self, product: Map) -> Self:
        """For one that equals A's, and has the derivatives that A lacks.

        If it holds a `while_loop`, it has no transpose, and only forward mode can work.
        """
        try:
            jax.eval_shape(jax.linear_transpose(product, self.problem.q), self.problem.q)
        except ValueError:
            return self._replace(product=product, is_transposable=False)
        return self._replace(product=product)

    def variation(self, z: Array) -> tuple[Array, Array]:
        forcing, moved = jax.tree.map(variation, (self.problem.affine(z), self.problem.box))
        solvers = [functools.partial(self._apply, solve, None) for solve in self._solvers]
        return self._response(forcing, moved, lambda b: solve_variation(self._matvec, b, *solvers))

    def tangent(self, z: Array, forcing: Array, moved: Constraints) -> tuple[Array, Array]:
        forward, backward = (functools.partial(self._apply, solve) for solve in self._solvers)

        def solve(b: Array) -> Array:
            transposed = backward if self.is_transposable else None
            return jax.lax.custom_linear_solve(self._matvec, b, forward, transposed)

        return self._response(forcing, as_box(moved), solve)

    def _response(self, forcing: Array, moved: Box, solve: Solver) -> tuple[Array, Array]:
        dz = jnp.zeros_like(forcing)
        for bound, active in zip((moved.lower, moved.upper), self.active, strict=True):
            dz = dz if bound is None else jnp.where(active, bound, dz)
        load = forcing if moved.is_plain else forcing + self.product(dz)
        dz -= solve(jnp.where(self.block, load, 0))
        return dz, jnp.where(self.free, 0, forcing + self.product(dz))

    @property
    def _solvers(self) -> tuple[Solver, Solver]:
        return self.forward, self.backward

    def _matvec(self, x: Array) -> Array:
        return jnp.where(self.block, self.product(jnp.where(self.block, x, 0)), x)

    def _apply(self, solve: Solver, _: Any, b: Array) -> Array:
        """A zero b gives zero, even where the block is singular."""
        given = jnp.where(self.block, b, 0)
        return jnp.where(self.block & jnp.any(given != 0), solve(given), b)


class _DenseInverse(BlockInverse):
    matrix: Array

    def solvers(
        self, problem: Problem, z: Array, w: Array, sound: Array
    ) -> tuple[Array, Solver, Solver]:
        return dense_solvers(self.matrix, problem, z, w, sound)


class _PlannedInverse(BlockInverse):
    """The linear system is an LCP of free and fixed entries, so it gets the same loop and check.

    `backward` solves with the transpose of A's rows times `weights`.
    """

    forward: Program
    backward: Program
    weights: Array | None

    @classmethod
    def of(cls, A: Operator, plan: Plan, dtype: np.dtype) -> Self:
        default, leeway = (np.asarray(limit, dtype) for limit in LIMITS[dtype.name])

        def program(A: Operator) -> Program:
            return Program.of(
                A, Tolerance(default=default, leeway=leeway), plan.typed(dtype), dtype
            )

        if not isinstance(plan.stages[0].layout, MultilevelLayout):
            return cls(program(A), program(A._derive(type(A)._adjoint) or A), None)
        A = Traits(A).with_levels()
        flipped, weights = A._derive(_transposed_with_levels)
        return cls(program(A), program(flipped or A), in_dtype(weights, dtype))

    def solvers(
        self, problem: Problem, z: Array, w: Array, sound: Array
    ) -> tuple[Array, Solver, Solver]:
        free = ~jnp.logical_or(*problem.active(z, w))

        def solve(program: Program, b: Array) -> Array:
            upper = jnp.where(free & sound, jnp.inf, 0).astype(b.dtype)
            solution = program(Data(-b, Box(-upper, upper)))
            return jnp.where(solution.converged, solution.z, jnp.nan)

        def solve_transposed(b: Array) -> Array:
            x = solve(self.backward, b)
            return x if self.weights is None else self.weights * x

        return free, functools.partial(solve, self.forward), solve_transposed


def _transposed_with_levels(A: Operator) -> tuple[Operator | None, np.ndarray | None]:
    """The transpose of A with its rows weighted as for multigrid, and the weights if it has any.

    A symmetric matrix has neither, and its own storages serve again.
    """
    coarsening = coarsening_of(A)
    A = A._sparse()
    if coarsening.is_symmetric:
        flipped = A._replace(_coarsening=None)._adjoint()
        return flipped and flipped._replace(_coarsening=A._coarsening), None
    weights = coarsening.weighting.weights
    by_entry = weights[A._pattern.entries.rows].astype(A.dtype if A.dtype.kind == "f" else float)
    flipped = A._replace(values=by_entry * A.values)._transpose()
    return flipped._replace(_coarsening=A._coarsening and coarsening.weighted_transpose), weights
