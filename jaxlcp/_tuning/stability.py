"""What a budget of SOR sweeps does to modes that the training problems may lack.

A free schedule learns which modes those have, and lets all others grow. Warm starts then repeat
that growth in every time step. So it is also run on model modes, as in von Neumann's analysis.

Take the diagonal as 1. On a mode, let A act as a number a > 0, and its lower triangle as a complex
number l. If A is symmetric, Re l = (a − 1)/2. This is a model and no proof: the triangle of a real
matrix shares no eigenvectors with it, and contacts open and close.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._constraints import ORTHANT, Constraints, Friction
from .._methods import PSOR, Method, Problem, form_of, parameters
from .._operators import Components, Rule, Splitting
from .._solve.unroll import scan_sweeps
from .._support.arrays import Array
from .._support.programs import jit

# The eigenvectors of coloured sweeps on piles, close packings and stacks of boxes have a < 1.6 and
# |Im l| < √a/4, but for a few. The model leaves a margin on both.
_ROOTS = np.linspace(0.02, 1.4, 48)  # √a, in which a sweep's effect varies evenly.
_SKEWS = np.linspace(0, 0.35, 3)  # Im l, over √a.
# Two tangents move at once, so their coupling is in neither triangle. On a cube it is 3/8.
_TANGENT_COUPLING = 0.375
# The penalty sets in where a mode's log falls by less than this, or by less for a slow mode. So a
# descent settles among stable schedules, and not on their edge.
_MARGIN = 0.4
_WEIGHT = 2.0  # A half and three did about equally well on a pile.
_GONE = 1e-6  # It keeps the log of a mode that vanishes finite.


class _Modes(Splitting):
    """Each row is a mode by itself, and is far from its bounds."""

    below: Array
    above: Array

    def lower(self, v: Array) -> Array:
        return self.below * v

    def upper(self, v: Array) -> Array:
        return self.above * v

    def substitute(self, rule: Rule) -> tuple[Array, Array]:
        v = rule.offset / (1 - rule.gain * self.below)
        return v, self.lower(v)


class Growth(NamedTuple):
    """The log of the largest factor on a mode, and a smooth loss that keeps it below 0."""

    most: Array | float
    penalty: Array | float


def growth(method: Method, sweeps: int, constraints: Constraints) -> Growth:
    """There is no model for other methods than SOR. Values by row serve only their own problem."""
    forms = map(form_of, parameters.given(method).values())
    if not isinstance(method, PSOR) or "row" in forms:
        return Growth(-np.inf, 0.0)
    has_two_tangents = isinstance(constraints, Friction) and constraints.dimension == 3
    return _growth(method, sweeps, (0.0, _TANGENT_COUPLING) if has_two_tangents else (0.0,))


@functools.partial(jit, static_argnums=(1, 2))
def _growth(method: PSOR, sweeps: int, couplings: tuple[float, ...]) -> Growth:
    root, skew, coupling = map(np.ravel, np.meshgrid(_ROOTS, _SKEWS, couplings))
    a = root**2
    below = (a - 1 - coupling) / 2 + 1j * skew * root
    one, *triangles = (jnp.asarray(x, complex) for x in (np.ones_like(a), below, a - 1 - below))
    problem = Problem(_Modes(one, *triangles), one, 0 * one, ORTHANT, Components())
    z, _, memory = method._start(problem, one, problem.affine(one))
    z, _ = scan_sweeps(method, problem, (z, memory), sweeps)
    logs = jnp.log(z.real**2 + z.imag**2 + _GONE**2) / 2
    excess = jax.nn.relu(logs - _MARGIN * np.expm1(-sweeps * a))
    return Growth(logs.max(), _WEIGHT * jnp.mean(excess**2))
