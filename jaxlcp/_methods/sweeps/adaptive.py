"""Projected SOR that estimates its relaxation as it runs."""

from typing import ClassVar, NamedTuple

from ..._constraints import Box
from ..._operators import Splitting, Vector, dot
from ..._support.arrays import Array, clip, power_of_two
from ..iteration import State
from ..problem import Problem
from .psor import PSOR

_BIAS = 0.5  # The share of a small Rayleigh quotient that is believed.
_GROWTH = 30  # Over-relaxation can raise a residual for a while, but not by this factor.
_TIME_CONSTANTS = 10  # Nor for this many times the 1/(2 − ω) sweeps in which its modes decay.


class Estimate(NamedTuple):
    """The relaxation in use, and what the last review saw."""

    omega: Array
    ceiling: Array
    z: Vector
    w: Vector
    best: Array
    best_at: Array


class AdaptiveSOR(PSOR, internal=True):
    """Starts at `omega` and raises it towards Young's optimum 2/(1 + √(1 − μ²)).

    The change in z between two reviews is dominated by the slowest mode of the free rows, so its
    Rayleigh quotient estimates 1 − μ, where μ is the spectral radius of their Jacobi iteration.
    For a symmetric matrix the estimate errs on the safe side. For others it need not, so ω backs
    off when the residual grows or stops falling.
    """

    _sets: ClassVar = (Box,)

    def _start(self, problem: Problem[Splitting], z: Array, w: Array | None) -> State:
        state = super()._start(problem, z, w)
        xp = problem.xp
        one = xp.ones((), z.dtype)
        estimate = Estimate(
            vars(self)["omega"] * one, 2 * one, state.z, state.w, xp.inf * one, xp.int32(0)
        )
        return state._replace(memory=(state.memory, estimate))

    def _step(self, problem: Problem[Splitting], state: State, k: Array) -> State:
        memory, estimate = state.memory
        now = self._replace(omega=estimate.omega)
        state = PSOR._step(now, problem, state._replace(memory=memory), k)
        return state._replace(memory=(state.memory, estimate))

    def _slack(self, problem: Problem[Splitting], state: State) -> Vector:
        return super()._slack(problem, state._replace(memory=state.memory[0]))

    def _window(self, k: Array) -> Array:
        return clip(k // 3, 2, 32)

    def _review(self, problem: Problem[Splitting], state: State, k: Array, error: Array) -> State:
        memory, (omega, ceiling, z, w, best, best_at) = state.memory
        d = problem.diagonal
        xp = problem.xp
        unit = power_of_two(error)
        dz, dw = (state.z - z) / unit, (state.w - w) / unit
        # The first quotient is right for a symmetric A, the second is blind to the rows' scales.
        gap = xp.maximum(dot(dz, dw) / dot(dz, d * dz), dot(dz, dw / d) / dot(dz, dz))
        # The quotient runs high, and too small an ω costs far more than too large a one.
        gap = xp.minimum(gap * (_BIAS + (1 - _BIAS) * xp.sqrt(gap)), 1)
        young = 2 / (1 + xp.sqrt(gap * (2 - gap)))

        waited = (k - best_at).astype(omega.dtype) * (2 - omega)
        failing = (error > _GROWTH * best) | (waited > _TIME_CONSTANTS)
        # Backing off doubles the distance to 2, and a little more, but at most halves that to 1.
        ceiling = xp.where(failing, xp.maximum(2 * omega - 2.1, (1 + omega) / 2), ceiling)
        # One review may at most halve the distance to 2, which limits what an outlier can do.
        raised = xp.where(gap > 0, clip(young, omega, 1 + omega / 2), omega)
        # The first sweeps may rightly raise the error.
        reset = (failing | (error < best)) & (k > 0)
        best = xp.where(reset, error, best)
        best_at = xp.where(reset, k, best_at)
        estimate = Estimate(xp.minimum(raised, ceiling), ceiling, state.z, state.w, best, best_at)
        return state._replace(memory=(memory, estimate))
