"""Krylov solves in XLA, for a matrix whose band would not fit.

Those of `jax.scipy` start from any point and prepare a derivative. Neither is needed here, and a
program would hold nearly twice as many products with the matrix.
"""

import math

import jax
import jax.numpy as jnp

from ..._operators import dot
from ..._support.arrays import Array, Map, epsilon, power_of_two, ratio
from ..._support.flow import IN_TRIPS, PLAIN, Flow
from ..._support.platforms import is_for_cpu
from ..bicgstab import BiCGSTAB
from ..system import Solver
from .systems import SparseSystem

_ACCURACY = 0.45  # As a power of ε. Callers iterate on the true residual, so this is enough.
_SHORTFALL = 10  # A true residual within this factor of the goal is accepted.
_ROUGH = 1e-2  # A step seldom gains more than these digits, however well it is solved for.
_ROUGH_STEPS = 300  # If these are too few, a step with a larger shift is the better buy.


class KrylovSystem(SparseSystem):
    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        return krylov_solver(lambda x: left * self.matvec(right * x) + extra * x)


def krylov_solver(product: Map) -> Solver:
    """Solves by BiCGSTAB and, where that falls short, by CG on the normal equations."""
    product = jax.jit(product)

    def solve(b: Array) -> Array:
        rtol = epsilon(b) ** _ACCURACY
        limit = 500 + 20 * math.isqrt(len(b))
        b = b / (unit := power_of_two(abs(b).max()))
        goal = rtol**2 * (size := dot(b, b))
        x = _bicgstab(product, b, goal, limit)
        error = dot(r := b - product(x), r)
        x, r = (jnp.where(error < size, *pair) for pair in ((x, 0), (r, b)))
        more = jnp.where(error <= _SHORTFALL**2 * goal, 0, limit)
        return unit * _cgnr(product, x, r, rtol, goal, more)

    return solve


def roughly_solved(product: Map, b: Array) -> Array:
    """For an inexact Newton step. It needs no transpose, and the caller has to check it."""
    return _bicgstab(jax.jit(product), b, _ROUGH**2 * dot(b, b), _ROUGH_STEPS)


def _bicgstab(product: Solver, b: Array, goal: Array, limit: int) -> Array:
    """Until the residual's square meets the goal, or a step breaks down."""

    def step(carry: tuple[Array, BiCGSTAB, Array]) -> tuple[Array, BiCGSTAB, Array]:
        k, solve, _ = carry
        return k + 1, *solve.step(product, b)

    def going(carry: tuple[Array, BiCGSTAB, Array]) -> Array:
        k, solve, sound = carry
        return (k < limit) & (dot(solve.r, solve.r) > goal) & sound

    first = jnp.int32(0), BiCGSTAB.start(b), jnp.bool_(True)
    return _flow_for(b).loop(going, step, first)[1].x


def _cgnr(product: Solver, x: Array, r: Array, rtol: float, goal: Array, limit: Array) -> Array:
    """Slower, but it neither breaks down nor needs a definite matrix. r is the residual at x.

    It also stops at a least-squares solution, where the gradient is small beside the residual.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, x, r, p, before = carry
        (gradient,) = jax.linear_transpose(product, r)(r)
        slope = dot(gradient, gradient)
        v = product(p := gradient + slope / before * p)
        alpha = ratio(slope, dot(v, v))
        return k + 1, x + alpha * p, r - alpha * v, p, slope

    def going(carry: tuple[Array, ...]) -> Array:
        k, _, r, _, slope = carry
        square = dot(r, r)
        return (k < limit) & (square > goal) & (slope > rtol**2 * square)

    first = jnp.int32(0), x, r, jnp.zeros_like(x), jnp.full_like(goal, jnp.inf)
    return _flow_for(r).loop(going, step, first)[1]


def _flow_for(v: Array) -> Flow:
    return PLAIN if is_for_cpu(v) else IN_TRIPS
