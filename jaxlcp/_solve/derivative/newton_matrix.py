"""The derivative for any set, from z = P(x) with x = z − Sw, where S scales the rows.

With D for the derivative of P at x, and dP for the change of P(x) as the set itself moves,

    (I − D + DSA) dz = dP − DS(dq + dA z).

For a box D only selects rows, and `free_block.py` makes use of that.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._constraints import Constraints
from ..._linear import krylov_solver
from ..._methods import ROUNDINGS, Problem
from ..._operators import Storage
from ..._support.arrays import Array, Map, epsilon
from ..._support.control import repeat
from ..._support.higher_order import solve_variation, variation
from ..._support.norms import norm
from .base import LIMITS, Linearisation, Lineariser

_SOLVES = 3  # A Krylov solve gains nearly half the digits. The others refine it.


class ByNewtonMatrix(Lineariser):
    def at(self, problem: Problem[Storage], z: Array, w: Array, sound: Array) -> Linearisation:
        return _NewtonMatrix(problem, jax.lax.stop_gradient(1 / problem.row_norms), sound)


class _NewtonMatrix(NamedTuple):
    problem: Problem[Storage]
    weight: Array
    sound: Array

    def variation(self, z: Array) -> tuple[Array, Array]:
        """A Newton step from the fixed z, which on a curved set is only right to first order.

        That is all that a second derivative needs. The last term makes a third one NaN.
        """
        problem = self.problem
        w = problem.affine(z)
        load = jnp.where(self.sound, -variation(problem.residual(z, self.weight * w)), 0)
        product = self._product(z)
        transposed = functools.partial(_transposed, product)
        solvers = (functools.partial(_solved, each) for each in (product, transposed))
        dz = solve_variation(product, load, *solvers)
        dz += abs(dz) ** 1.5
        return dz, variation(w) + problem.A.matvec(dz)

    def tangent(self, z: Array, forcing: Array, moved: Constraints) -> tuple[Array, Array]:
        point = self.problem.constraints, self._argument(z)
        _, load = jax.jvp(type(moved).project, point, (moved, -self.weight * forcing))
        load = jnp.where(self.sound, load, 0)
        dz = jax.lax.custom_linear_solve(self._product(z), load, _solved, _solved)
        return dz, forcing + self.problem.A.matvec(dz)

    def _argument(self, z: Array) -> Array:
        return z - self.weight * self.problem.affine(z)

    def _product(self, z: Array) -> Map:
        problem = self.problem
        x = self._argument(z)
        return lambda v: (
            v - problem.constraints.derivative(x, v - self.weight * problem.A.matvec(v))
        )


def _transposed(product: Map, v: Array) -> Array:
    return jax.linear_transpose(product, v)(v)[0]


def _solved(product: Map, b: Array) -> Array:
    solve = krylov_solver(product)
    x = repeat(_SOLVES, lambda x: x + solve(b - product(x)), jnp.zeros_like(b))
    tolerance, leeway = LIMITS[b.dtype.name]
    allowed = tolerance * norm(b) + ROUNDINGS * epsilon(b) * norm(x)
    return jnp.where(norm(b - product(x)) <= jnp.minimum(allowed, leeway * norm(b)), x, jnp.nan)
