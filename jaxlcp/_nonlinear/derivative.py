"""The derivative of a solution, which is that of the LCP linearised there. It wraps a solve."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._constraints import Box
from .._linear import ProductLayout, Stored
from .._solve.data import Data, Settings
from .._solve.derivative.free_block import BlockInverse, by_free_block
from .._solve.derivative.implicit import spoilt_unless, stageable, zero_tangent
from .._solve.monitor import Monitor
from .._solve.planning.case import Case
from .._solve.planning.platforms import platform_for
from .._solve.solution import Solution
from .._support.arrays import Array, epsilon, is_recorded, is_staging
from .._support.higher_order import variation
from .._support.programs import jit
from .._support.reductions import maximum
from .function import Function
from .newton import Newton
from .problem import Nonlinear, size_of

_EXACT = 0.6  # As a power of ε: the share of a row that a pattern may miss, as it may be rounding.
_INSIDE = 1 / 3  # As a power of the least number: so near 0 that second derivatives just fit.

_Arguments = tuple[Nonlinear, Array, Settings]


def solve_differentiably(
    problem: Nonlinear, z0: Array, settings: Settings, monitor: Monitor
) -> Solution:
    return _solve(monitor, stageable((problem, z0, settings)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(monitor: Monitor, arguments: _Arguments) -> Solution:
    problem, z0, settings = arguments
    if not is_recorded(arguments):  # As under `grad` alone.
        return jax.tree.map(jnp.asarray, Newton(problem, settings, monitor).solve_on_host(z0))
    solution, weakness = _program(*arguments)
    monitor.weakness = weakness.text
    return solution


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Weakness:
    """What the plan of a step has to warn of. As a result, it outlasts the tracing."""

    text: str | None


@jit
def _program(problem: Nonlinear, z0: Array, settings: Settings) -> tuple[Solution, _Weakness]:
    monitor = Monitor()
    return Newton(problem, settings, monitor).solve(z0), _Weakness(monitor.weakness)


def _solve_jvp(
    monitor: Monitor, primals: tuple[_Arguments], tangents: tuple[_Arguments]
) -> tuple[Solution, Solution]:
    """The start and the settings do not move a solution, and get zero derivatives."""
    problem = primals[0][0]
    nested = is_recorded(primals)
    fixed, z0, settings = jax.lax.stop_gradient(primals[0]) if nested else primals[0]
    solution = _solve(monitor, (fixed, z0, settings))

    J, nudge, exact = _tangent_matrix(fixed, solution.z)
    A = problem.columns.operator(J)
    case = Case.of(A, Data(solution.w, fixed.box), settings)
    stored = ProductLayout().compiled(A, solution.z.dtype)
    linear = _Linear(stored, by_free_block(case), nudge, solution.converged & exact)
    # A zero times an infinite slope would be NaN, so what does not vary has no tangent at all.
    changes = jax.tree.map(lambda x: None if isinstance(x, SymbolicZero) else x, tangents[0][0])
    # Outside `jit`, the loops and branches of a fresh closure would be compiled at every call.
    linearise = _linearise if is_staging() else _cached_linearise
    solution, dz, dw = linearise(
        problem, linear, solution, changes.F.values, changes.box, nested=nested
    )
    return solution, jax.tree.map(zero_tangent, solution)._replace(z=dz, w=dw)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@jit
def _tangent_matrix(problem: Nonlinear, z: Array) -> tuple[Array, Array, Array]:
    """The Jacobian's entries, the `nudge` of `_Linear`, and whether those entries are all there."""
    box = problem.box
    inside = epsilon(z) * abs(z) + np.finfo(z.dtype).tiny ** _INSIDE * size_of(z)
    nudged = box.project(z + jnp.where(z == box.low, inside, jnp.where(z == box.high, -inside, 0)))
    slopes, steep = problem.slopes_near(z, nudged)
    nudge = jnp.where(steep, nudged - z, 0)
    # The columns of those entries would dwarf all others, and are in no block of free entries.
    values = jnp.where(problem.columns.of_entries(nudge == 0), slopes.J.values, 0)
    return values, nudge, slopes.finite & (maximum(slopes.missed) <= epsilon(z) ** _EXACT)


class _Linear(NamedTuple):
    """The Jacobian at a solution, and its solvers. None of this is differentiated.

    If a slope is infinite there, as that of √z is at 0, F is differentiated at z + `nudge`, just
    inside the bounds. An entry that stays at its bound then adds 0, and not 0 times infinity.
    """

    stored: Stored
    lineariser: BlockInverse
    nudge: Array
    sound: Array


def _linearise(
    problem: Nonlinear,
    linear: _Linear,
    solution: Solution,
    d_values: tuple[Array | None, ...],
    d_box: Box,
    nested: bool,
) -> tuple[Solution, Array, Array]:
    """If this may be `nested` in another derivative, the solution gets derivatives too."""
    stored, lineariser, nudge, sound = linear
    F = problem.F
    z, w = solution.z, solution.w
    q = w - stored.storage.matvec(z)
    data = Data(q + variation(F.traced(z + nudge)) if nested else q, problem.box)
    lcp, _ = data.arranged(stored, flow=platform_for(data).flow)
    linearisation = lineariser.at(lcp, z, w, sound)
    if nested:
        dz, dw = map(_only_to_first_order, linearisation.variation(z))
        solution = solution._replace(z=z + dz, w=w + dw)

    z = solution.z + nudge
    forcing = _forcing(F, z, d_values)
    linearisation = linearisation.with_product(jax.linearize(F.traced, z)[1])
    dz, dw = linearisation.tangent(z, forcing, d_box)
    dz, dw = spoilt_unless(sound, (dz, dw), forcing, d_box)
    return solution, dz, dw


_cached_linearise = jit(_linearise, static_argnames="nested")


def _forcing(F: Function, z: Array, changes: tuple[Array | None, ...]) -> Array:
    """The change of F at a fixed z."""
    varying = {i: change for i, change in enumerate(changes) if change is not None}

    def function(given: dict[int, Array]) -> Array:
        return F.closure([given.get(i, value) for i, value in enumerate(F.values)], z)

    return jax.jvp(function, ({i: F.values[i] for i in varying},), (varying,))[1]


def _only_to_first_order(zero: Array) -> Array:
    """Its second derivative would be wrong, and so is made infinite."""
    return zero + zero**1.5
