"""The derivative of a solution, by the implicit function theorem. It wraps a solve."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import cast
from .._linear import compiled_storage
from .._methods import Problem
from .._operators import Operator
from .._pytree import is_traced
from .adjoint import solve_free_block
from .dispatch import Arguments, aim_of, dispatch
from .driver import Options
from .monitor import Monitor
from .solution import Solution


class _Fixed(NamedTuple):
    """What is not differentiated. A concrete operator stays here, and so keeps its analysis."""

    A: Operator | None
    options: Options
    prepared: bool

    def complete(self, arguments: Arguments) -> Arguments:
        return arguments if self.A is None else arguments._replace(A=self.A)


def solve_differentiably(arguments: Arguments, options: Options, prepared: bool) -> Solution:
    A: Any = arguments.A
    constant = not is_traced(A)
    varying: Any = None if constant else A._replace(values=cast(A.values, arguments.data.q.dtype))
    return _solve(_Fixed(A if constant else None, options, prepared), arguments._replace(A=varying))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(fixed: _Fixed, arguments: Arguments) -> Solution:
    arguments = fixed.complete(arguments)
    solution = dispatch(arguments, fixed.options, aim_of(arguments, fixed.prepared), Monitor())
    return jax.tree.map(jnp.asarray, solution)


@_solve.defjvp
def _solve_jvp(
    fixed: _Fixed, primals: tuple[Arguments], tangents: tuple[Arguments]
) -> tuple[Solution, Solution]:
    """Entries at a bound follow it. The free ones keep w = 0: A_FF dz_F = −(dq + dA z + A dz_B)_F.

    The method, the start and the tolerance do not move a solution, and get zero derivatives.
    """
    (A, data, method, _), (dA, d_data, *_) = (arguments := fixed.complete(*primals)), tangents[0]
    aim, solve = aim_of(arguments, fixed.prepared), functools.partial(_solve, fixed)
    # When `scan` hoists what is constant out of its body, JAX drops the rules of custom functions
    # there, and a second derivative would go through the iteration. A checkpoint shields this one.
    solution = (jax.checkpoint(solve, prevent_cse=False) if aim == "traced" else solve)(*primals)
    z, w = solution.z, solution.w
    storage, scale = compiled_storage(A, "plain", z.dtype)
    at_lower, at_upper = Problem(storage, scale, jnp.asarray(data.q), *data[1:3]).active(z, w)
    if data.upper is not None:  # Between equal bounds, the sign of w tells which one holds z.
        held = at_lower & (data.upper == (0 if data.lower is None else data.lower)) & (w < 0)
        at_lower, at_upper = at_lower & ~held, at_upper | held
    free = ~(at_lower | at_upper)

    # A failed solve's z must not leak into the products: NaN there would reach other members.
    forcing = d_data.q if dA is None else d_data.q + dA._matvec(jnp.where(solution.converged, z, 0))
    dz = jnp.zeros_like(z)
    for bound, active in ((d_data.lower, at_lower), (d_data.upper, at_upper)):
        dz = dz if bound is None else jnp.where(active, bound, dz)
    moved = forcing if data.lower is None and data.upper is None else forcing + storage.matvec(dz)
    solvable = free & solution.converged
    dz -= solve_free_block(A, storage, solvable, jnp.where(free, moved, 0), method, aim)
    dw = jnp.where(free, 0, forcing + storage.matvec(dz))

    dz, dw = _spoilt_unless(solution.converged, (dz, dw), forcing)
    return solution, jax.tree.map(_zero_tangent, solution)._replace(z=dz, w=dw)


def _spoilt_unless(sound: Array, tangents: tuple[Array, Array], cause: Array) -> tuple[Array, ...]:
    """The identity if `sound`. If not, NaN in either mode, but zero if nothing is asked for.

    A product with NaN would spoil the gradient of a loss that has masked a failed member out.
    """

    def spoil(_: Any, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
        asked = jnp.any(jnp.stack([jnp.any(v != 0) for v in vectors]))
        return tuple(jnp.where(sound | ~asked, v, jnp.nan) for v in vectors)

    # `cause` goes along so that NaN reaches q even from entries that seemed to be at a bound.
    return jax.lax.custom_linear_solve(lambda v: v, (*tangents, cause), spoil, spoil)[:2]


def _zero_tangent(x: Array) -> Array | np.ndarray:
    return jnp.zeros_like(x) if x.dtype.kind == "f" else np.zeros(x.shape, jax.dtypes.float0)
