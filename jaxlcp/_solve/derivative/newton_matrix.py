"""The derivative for any set, from z = P(x) with x = z − Sw, where S gives w the units of z.

With D for the derivative of P at x, and dP for the change of P(x) as the set itself moves,

    (I − D + DSA) dz = dP − DS(dq + dA z).

For a box D only selects rows, and `free_block.py` makes use of that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._constraints import Constraints
from ..._linear import Solver
from ..._methods import ROUNDINGS, Problem, preconditioner
from ..._operators import Storage
from ..._support.arrays import Array, epsilon
from ..._support.higher_order import solve_variation, variation
from ..planning.case import Case
from ..stopping.criterion import default_leeway
from .base import Linearisation, Lineariser
from .newton_solvers import Inverse, Tangential, inverse_for

# An entry of x is taken to be wrong by up to so many times the residuals around it: the terms of a
# row, each of which may be a tenth of its norm.
_SPREAD = 100


def by_newton_matrix(case: Case) -> Lineariser:
    """For the case that is differentiated."""
    return _ByNewtonMatrix(inverse_for(case))


class _ByNewtonMatrix(Lineariser):
    inverse: Inverse

    def at(self, problem: Problem[Storage], z: Array, w: Array, sound: Array) -> Linearisation:
        fixed = jax.lax.stop_gradient(problem)
        z, w = (jnp.where(sound, v, 0) for v in (z, w))
        weight = 1 / preconditioner(fixed)
        x = z - weight * w
        at = fixed.constraints.off_kinks(x, _error(fixed, z, w, weight))
        solvers = self.inverse.solvers(Tangential(fixed, at, weight))
        return _NewtonMatrix(problem, weight, at, sound, *solvers)


def _error(problem: Problem[Storage], z: Array, w: Array, weight: Array) -> Array:
    """Of x, from the residual and the rounding. It is never more than the leeway of the terms."""
    residual = abs(problem.residual(z, weight * w))
    terms = abs(z) + weight * (problem.A.magnitude(abs(z)) + abs(problem.q))
    spread = _SPREAD * (residual + weight * problem.A.magnitude(residual))
    error = jnp.minimum(spread + ROUNDINGS * epsilon(z) * terms, default_leeway(z.dtype) * terms)
    # So that x = 0 is a tie too. An empty row, which only pads a problem, has no error.
    least = jnp.where(problem.scale > 0, jnp.finfo(z.dtype).tiny / epsilon(z), 0)
    return problem.constraints.uniform(error + least)


class _NewtonMatrix(NamedTuple):
    """`at` is x, moved off any kink that it is within its error of."""

    problem: Problem[Storage]
    weight: Array
    at: Array
    sound: Array
    forward: Solver
    backward: Solver

    def variation(self, z: Array) -> tuple[Array, Array]:
        """A Newton step from the fixed z, which on a curved set is only right to first order.

        That is all that a second derivative needs. The last term makes a third one NaN.
        """
        problem = self.problem
        matrix = self._matrix(z)
        load = jnp.where(self.sound, variation(problem.project(matrix.x)), 0)
        dz = solve_variation(matrix.product, load, self.forward, self.backward)
        dz += abs(dz) ** 1.5
        return dz, variation(problem.affine(z)) + problem.A.matvec(dz)

    def tangent(self, z: Array, forcing: Array, moved: Constraints) -> tuple[Array, Array]:
        matrix = self._matrix(z)
        point = self.problem.constraints, matrix.x
        _, load = jax.jvp(type(moved).project, point, (moved, -self.weight * forcing))
        load = jnp.where(self.sound, load, 0)
        dz = jax.lax.custom_linear_solve(
            matrix.product, load, lambda _, b: self.forward(b), lambda _, b: self.backward(b)
        )
        return dz, forcing + self.problem.A.matvec(dz)

    def _matrix(self, z: Array) -> Tangential:
        problem = self.problem
        x = self.at + variation(z - self.weight * problem.affine(z))
        return Tangential(problem, x, self.weight)
