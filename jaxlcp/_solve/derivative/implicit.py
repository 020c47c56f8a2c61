"""The derivative of a solution, by the implicit function theorem. It wraps a solve."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._constraints import Box, Constraints
from ..._linear import ProductLayout, Stored
from ..._operators import Operator
from ..._support.arrays import Array, is_staging
from ..._support.programs import jit
from ..._support.pytree import is_traced
from ..data import Data, Settings
from ..dispatch import dispatch
from ..monitor import Monitor
from ..planning.case import Case
from ..planning.platforms import platform_for
from ..solution import Solution
from .base import Lineariser
from .free_block import by_free_block
from .newton_matrix import by_newton_matrix

T = TypeVar("T")
_Arguments = tuple[Operator | None, Data, Settings]


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """What is not differentiated. A concrete operator stays here, and so keeps its analysis.

    This is no pytree, since `custom_jvp` would take it apart and build a new operator.
    """

    A: Operator | None
    monitor: Monitor

    def complete(self, arguments: _Arguments) -> Case:
        A = self.A or arguments[0]
        assert A is not None
        return Case.of(A._beside(arguments[1].q), *arguments[1:])


def solve_differentiably(A: Operator, data: Data, settings: Settings, monitor: Monitor) -> Solution:
    varying = A._cast(data.q.dtype) if is_traced(A) else None
    return _solve(_Fixed(None if varying else A, monitor), stageable((varying, data, settings)))


def stageable(tree: T) -> T:
    """Under `vmap` a tracer may wrap a NumPy array, which `custom_jvp` cannot stage as it is."""
    return jax.tree.map(lambda x: jnp.copy(x) if is_traced(x) else x, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(fixed: _Fixed, arguments: _Arguments) -> Solution:
    return jax.tree.map(jnp.asarray, dispatch(fixed.complete(arguments), fixed.monitor))


@_solve.defjvp
def _solve_jvp(
    fixed: _Fixed, primals: tuple[_Arguments], tangents: tuple[_Arguments]
) -> tuple[Solution, Solution]:
    """The method, the start and the tolerance do not move a solution, and get zero derivatives."""
    case = fixed.complete(*primals)
    A = case.matrix.A
    data = case.data
    dA, d_data, _ = tangents[0]
    nested = case.call.traced
    solution = _solve(fixed, *(jax.lax.stop_gradient(primals) if nested else primals))
    dtype = solution.z.dtype
    lineariser = (by_free_block if isinstance(data.constraints, Box) else by_newton_matrix)(case)
    stored = ProductLayout().transposable(A, dtype)
    point = _Point(stored, lineariser, data, primals[0][0])
    # Outside `jit`, the loops and branches of a fresh closure would be compiled at every call.
    # Inside, a second `jit` would make the gradient of a batch about 5% slower.
    linearise = _linearise if is_staging() else _cached_linearise
    solution, dz, dw = linearise(point, solution, dA, d_data, nested=nested)
    return solution, jax.tree.map(zero_tangent, solution)._replace(z=dz, w=dw)


class _Point(NamedTuple):
    """The problem at which a solve is differentiated. `A` is there if its values are traced."""

    stored: Stored
    lineariser: Lineariser
    data: Data
    A: Operator | None


def _linearise(
    point: _Point, solution: Solution, dA: Operator | None, d_data: Data, nested: bool
) -> tuple[Solution, Array, Array]:
    """If this may be `nested` in another derivative, the solution gets derivatives too."""
    stored, lineariser, data, A = point
    sound = solution.converged
    problem, _ = data.arranged(stored, flow=platform_for(data).flow)
    linearisation = lineariser.at(problem, solution.z, solution.w, sound)
    # A failed solve's z must not leak into the products: NaN there would reach other members.
    z = jnp.where(sound, solution.z, 0)
    if nested:
        dz, dw = linearisation.variation(z)
        z += dz
        solution = solution._replace(z=solution.z + dz, w=solution.w + dw)

    forcing = d_data.q if A is None or dA is None else d_data.q + A._tangent(dA, z)
    dz, dw = linearisation.tangent(z, forcing, d_data.constraints)
    dz, dw = spoilt_unless(sound, (dz, dw), forcing, d_data.constraints)
    return solution, dz, dw


_cached_linearise = jit(_linearise, static_argnames="nested")


def spoilt_unless(
    sound: Array, tangents: tuple[Array, Array], forcing: Array, moved: Constraints
) -> tuple[Array, ...]:
    """The identity if `sound`. If not, NaN in either mode, but zero if nothing is asked for.

    A product with NaN would spoil the gradient of a loss that has masked a failed member out.
    """

    def spoil(_: Any, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
        asked = jnp.any((vectors[0] != 0) | (vectors[1] != 0) | (vectors[2] != 0))
        return tuple(jnp.where(sound | ~asked, v, jnp.nan) for v in vectors)

    # The causes go along, so that NaN reaches q and the bounds whichever of them seemed to hold z.
    cause = forcing + tangents[0] + sum(x.sum() for x in jax.tree.leaves(moved))
    spoilt = jax.lax.custom_linear_solve(lambda v: v, (*tangents, cause), spoil, spoil)
    # JAX cannot differentiate the transposed solve unless all its inputs vary. So each result is
    # formally a function of all three, which XLA sees through.
    return tuple(jnp.where(False, sum(spoilt), v) for v in spoilt[:2])


def zero_tangent(x: Array) -> Array | np.ndarray:
    return jnp.zeros_like(x) if x.dtype.kind == "f" else np.zeros(x.shape, jax.dtypes.float0)
