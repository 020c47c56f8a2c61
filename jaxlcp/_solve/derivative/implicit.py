"""The derivative of a solution, by the implicit function theorem. It wraps a solve."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._linear import ProductLayout, Solver, Stored
from ..._operators import Operator
from ..._support.arrays import Array, is_staging
from ..._support.higher_order import variation
from ..._support.programs import jit
from ..._support.pytree import is_traced
from ..dispatch import aim_of, dispatch
from ..inputs import Data, Settings
from ..monitor import Monitor
from ..solution import Solution
from .adjoint import FreeBlock, Inverse, inverse_of

_Arguments = tuple[Operator | None, Data, Settings]


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """What is not differentiated. A concrete operator stays here, and so keeps its analysis.

    This is no pytree, since `custom_jvp` would take it apart and build a new operator.
    """

    A: Operator | None
    monitor: Monitor

    def complete(self, arguments: _Arguments) -> tuple[Operator, Data, Settings]:
        A = self.A or arguments[0]
        assert A is not None
        return A._beside(arguments[1].q), *arguments[1:]


def solve_differentiably(A: Operator, data: Data, settings: Settings, monitor: Monitor) -> Solution:
    varying = A._cast(data.q.dtype) if is_traced(A) else None
    # Under `vmap` a tracer may wrap a NumPy array, which `custom_jvp` cannot stage as it is.
    arguments = jax.tree.map(
        lambda x: jnp.copy(x) if is_traced(x) else x, (varying, data, settings)
    )
    return _solve(_Fixed(None if varying else A, monitor), arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(fixed: _Fixed, arguments: _Arguments) -> Solution:
    complete = fixed.complete(arguments)
    return jax.tree.map(jnp.asarray, dispatch(*complete, aim_of(*complete), fixed.monitor))


@_solve.defjvp
def _solve_jvp(
    fixed: _Fixed, primals: tuple[_Arguments], tangents: tuple[_Arguments]
) -> tuple[Solution, Solution]:
    """The method, the start and the tolerance do not move a solution, and get zero derivatives."""
    (A, data, settings), (dA, d_data, _) = fixed.complete(*primals), tangents[0]
    aim = aim_of(A, data, settings)
    nested = not aim.is_eager
    solution = _solve(fixed, *(jax.lax.stop_gradient(primals) if nested else primals))
    dtype = solution.z.dtype
    inverse = inverse_of(A, dtype, settings.method, aim)
    stored = ProductLayout().transposable(A, dtype)
    point = _Point(stored, inverse, data, primals[0][0])
    # Outside `jit`, the loops and branches of a fresh closure would be compiled at every call.
    linearise = _linearise if is_staging() else _cached_linearise
    solution, dz, dw = linearise(point, solution, dA, d_data, nested=nested)
    return solution, jax.tree.map(_zero_tangent, solution)._replace(z=dz, w=dw)


class _Point(NamedTuple):
    """The problem at which a solve is differentiated. `A` is there if its values are traced."""

    stored: Stored
    inverse: Inverse
    data: Data
    A: Operator | None


def _linearise(
    point: _Point, solution: Solution, dA: Operator | None, d_data: Data, nested: bool
) -> tuple[Solution, Array, Array]:
    """Entries at a bound follow it. The free ones keep w = 0: A_FF dz_F = −(dq + dA z + A dz_B)_F.

    If this may be `nested` in another derivative, the solution comes back with derivatives too.
    """
    (storage, *_), inverse, data, A = point
    z, w, sound = solution.z, solution.w, solution.converged
    problem, _ = jax.lax.stop_gradient(data.arranged(point.stored))
    free, *solvers = inverse.solvers(problem, z, w, sound)
    block = FreeBlock(storage, free & sound, *solvers)
    # Between equal bounds, the sign of w tells which one holds z.
    below, above = z - problem.low, problem.high - z
    at_upper = ~free & ((above < below) | (above == below) & (w < 0))
    at_lower = ~free & ~at_upper

    def respond(forcing: Array, bounds: Any, solve: Solver) -> tuple[Array, Array]:
        """The changes in z and w, for a change of the bounds, and one of w at a fixed z."""
        dz = jnp.zeros_like(z)
        for bound, active in zip(bounds, (at_lower, at_upper), strict=True):
            dz = dz if bound is None else jnp.where(active, bound, dz)
        moved = forcing if all(b is None for b in bounds) else forcing + storage.matvec(dz)
        dz -= solve(jnp.where(block.free, moved, 0))
        return dz, jnp.where(free, 0, forcing + storage.matvec(dz))

    # A failed solve's z must not leak into the products: NaN there would reach other members.
    z = jnp.where(sound, z, 0)
    if nested:
        forcing, *bounds = jax.tree.map(variation, (storage.matvec(z) + data.q, *data[1:3]))
        dz, dw = respond(forcing, bounds, block.solve_variation)
        z, solution = z + dz, solution._replace(z=solution.z + dz, w=w + dw)

    forcing = d_data.q if A is None or dA is None else d_data.q + A._tangent(dA, z)
    dz, dw = respond(forcing, d_data[1:3], block.solve)
    # Each of the three has to depend on what is differentiated, even if that is only a bound.
    dz, dw = _spoilt_unless(sound, (dz, dw), forcing + dz)
    return solution, dz, dw


_cached_linearise = jit(_linearise, static_argnames="nested")


def _spoilt_unless(sound: Array, tangents: tuple[Array, Array], cause: Array) -> tuple[Array, ...]:
    """The identity if `sound`. If not, NaN in either mode, but zero if nothing is asked for.

    A product with NaN would spoil the gradient of a loss that has masked a failed member out.
    """

    def spoil(_: Any, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
        asked = jnp.any((vectors[0] != 0) | (vectors[1] != 0) | (vectors[2] != 0))
        return tuple(jnp.where(sound | ~asked, v, jnp.nan) for v in vectors)

    # `cause` goes along so that NaN reaches q even from entries that seemed to be at a bound.
    spoilt = jax.lax.custom_linear_solve(lambda v: v, (*tangents, cause), spoil, spoil)
    # JAX cannot differentiate the transposed solve unless all its inputs vary. So each result is
    # formally a function of all three, which XLA sees through.
    return tuple(jnp.where(False, sum(spoilt), v) for v in spoilt[:2])


def _zero_tangent(x: Array) -> Array | np.ndarray:
    return jnp.zeros_like(x) if x.dtype.kind == "f" else np.zeros(x.shape, jax.dtypes.float0)
