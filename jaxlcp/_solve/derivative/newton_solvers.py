"""Solves with the Newton matrix at a solution. Redundant contacts make it singular.

A factorisation is of the matrix for A + δS⁻¹, and refinement removes the effect of δ. That finds a
solution of any system that has one. A system that has none keeps its residual, and gives NaN.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._constraints import Friction
from ..._linear import NewtonMatrix, Solver, choose, krylov_solver, solver_like
from ..._methods import ROUNDINGS, Problem, Units
from ..._operators import LU, BlockDiagonal, Operator, Storage
from ..._support.arrays import TRUE, Array, Map, epsilon, namespace
from ..._support.callback import call_host
from ..._support.control import repeat
from ..._support.norms import norm
from ..._support.pytree import PyTree, is_traced
from ..planning.case import Case
from ..planning.traits import ALWAYS_DENSE, DENSIFY_LIMIT
from .base import LIMITS

_SHIFT = 0.7  # δ as a power of ε: well above rounding, and below what a solution can resolve.
_SOLVES = 4  # One gains at least a quarter of the digits, unless the matrix is nearly singular.
# The residual that is put down to the error of the solution, which moves a singular matrix's range.
_CONSISTENT = {"float64": 1e-6, "float32": 1e-3}


class Tangential(NamedTuple):
    """I − D + D·diag(weight)·A, where D is the derivative of the projection at x."""

    problem: Problem[Storage]
    x: Array
    weight: Array

    def product(self, v: Array, shift: float = 0.0) -> Array:
        return v - self.D((1 - shift) * v - self.weight * self.problem.A.matvec(v))

    def transposed(self, v: Array) -> Array:
        return jax.linear_transpose(self.product, v)(v)[0]

    def D(self, v: Array) -> Array:
        return self.problem.constraints.derivative(self.x, v)


class Inverse(PyTree):
    def solvers(self, matrix: Tangential) -> tuple[Solver, Solver]:
        """For the matrix and for its transpose. They give NaN on failure."""
        raise NotImplementedError


def inverse_for(case: Case) -> Inverse:
    matrix = case.matrix
    if matrix.goes_dense or (case.n <= ALWAYS_DENSE and not matrix.A._is_sharded):
        return _Dense()
    if matrix.sparse and not case.call.is_pure and isinstance(case.data.constraints, Friction):
        A = jax.lax.stop_gradient(matrix.A) if is_traced(matrix.A) else matrix.A
        return _OnHost(A._cast(case.data.q.dtype))
    return _Dense() if matrix.sparse and case.n <= DENSIFY_LIMIT else _Krylov()


class _Krylov(Inverse):
    """In the caller's units, a small residual could hide a large error in the small unknowns."""

    def solvers(self, matrix: Tangential) -> tuple[Solver, Solver]:
        def solve(given: Map, unit: Array, b: Array) -> Array:
            def product(v: Array) -> Array:
                return given(unit * v) / unit

            b = b / unit
            x = _refined(product, krylov_solver(product), b)
            tolerance, leeway = LIMITS[b.dtype.name]
            allowed = tolerance * norm(b) + ROUNDINGS * epsilon(b) * norm(x)
            return unit * _checked(product, b, x, jnp.minimum(allowed, leeway * norm(b)))

        unit = Units.of(matrix.problem).z
        return (
            functools.partial(solve, matrix.product, unit),
            functools.partial(solve, matrix.transposed, 1 / unit),
        )


class _Dense(Inverse):
    def solvers(self, matrix: Tangential) -> tuple[Solver, Solver]:
        shifted = functools.partial(matrix.product, shift=epsilon(matrix.x) ** _SHIFT)
        lu = LU.of(jax.vmap(shifted, out_axes=1)(jnp.eye(len(matrix.x), dtype=matrix.x.dtype)))
        return (
            functools.partial(_by_factors, matrix.product, lu.solve),
            functools.partial(_by_factors, matrix.transposed, lu.solve_transposed),
        )


class _OnHost(Inverse):
    """For friction, whose projection has a derivative of small blocks."""

    A: Operator

    def solvers(self, matrix: Tangential) -> tuple[Solver, Solver]:
        D = BlockDiagonal.probed(matrix.D, matrix.problem.law.contacts, matrix.x)

        def solve(transposed: bool, b: Array) -> Array:
            on_host = functools.partial(_on_host, transposed, epsilon(b) ** _SHIFT)
            product = matrix.transposed if transposed else matrix.product
            x = call_host(on_host, TRUE, b, (self.A, D, matrix.weight, b))
            return _checked(product, b, x, _CONSISTENT[b.dtype.name] * norm(b))

        return functools.partial(solve, False), functools.partial(solve, True)


def _on_host(
    transposed: bool, shift: float, A: Operator, D: BlockDiagonal, weight: Array, b: Array
) -> Array:
    D, weight, b = jax.tree.map(lambda x: np.asarray(x, float), (D, weight, b))
    one = np.ones_like(weight)
    exact, shifted = (
        NewtonMatrix(D, weight, one, s * one).sparse(A._on_host()) for s in (0, shift)
    )
    if transposed:
        exact, shifted = exact.T, shifted.T.tocsr()
    with np.errstate(all="ignore"):
        return _refined(exact.__matmul__, solver_like(choose(A._sparse()), shifted), b)


def _by_factors(product: Map, solve: Solver, b: Array) -> Array:
    return _checked(product, b, _refined(product, solve, b), _CONSISTENT[b.dtype.name] * norm(b))


def _refined(product: Map, solve: Solver, b: Array) -> Array:
    return repeat(_SOLVES, lambda x: x + solve(b - product(x)), namespace(b).zeros_like(b))


def _checked(product: Map, b: Array, x: Array, allowed: Array) -> Array:
    """A zero b gives zero, even where the factors are not finite."""
    solved = jnp.where(norm(b - product(x)) <= allowed, x, jnp.nan)
    return jnp.where(jnp.any(b != 0), solved, 0)
