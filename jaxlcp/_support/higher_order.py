"""Second derivatives of custom rules that survive `scan`.

A derivative rule uses its function's value, and a second derivative needs that value's own. It
cannot come from the same rule again: when `scan` hoists what is constant out of its body, JAX drops
the rules of the custom functions in it, and would differentiate their loops. So a rule takes
the value as a constant, and adds a term that is zero but has the right derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .arrays import Array, Map
from .control import when

_Extended = tuple[Array, Array]  # Apart, since joining them would gather a sharded vector.


def variation(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    x = jnp.where(jnp.isfinite(x), x, 0)
    return x - jax.lax.stop_gradient(x)


def solve_variation(matvec: Map, b: Array, solve: Map, transpose_solve: Map) -> Array:
    """`custom_linear_solve` for a b whose value is zero. The value costs nothing.

    The system gets one more unknown, t = 1, and b moves into the matrix as t's column. Only
    derivatives, for which t = 0, then reach the solver, and XLA drops that branch from the value.
    """

    # JAX transposes the solve only if the tangent of t, too, is formally a function of b's.
    one = 1 + jnp.where(False, b.sum(), 0)

    def extended(x: _Extended) -> _Extended:
        return matvec(x[0]) - x[1] * b, x[1] * one

    def forward(_: Any, x: _Extended) -> _Extended:
        v, t = x
        if jax.typeof(v).sharding.mesh.empty and jax.sharding.get_abstract_mesh().empty:
            return jax.lax.cond(t == 0, solve, jnp.zeros_like, v), t
        return when(t == 0, lambda: solve(v), v), t  # A batch on an explicit mesh has no `cond`.

    def backward(_: Any, x: _Extended) -> _Extended:
        return transpose_solve(x[0]), x[1]

    start = jnp.zeros_like(b), jnp.ones_like(one)
    return jax.lax.custom_linear_solve(extended, start, forward, backward)[0]
