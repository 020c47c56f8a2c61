"""Newton steps on Coulomb's law, kept safe by smoothing and by a proximal term.

The constants come from a search over published problems, piles of spheres and random mechanisms.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._constraints import Friction
from ..._operators import Storage
from ..._support.arrays import Array, clip, epsilon, namespace
from ..._support.control import entry
from ..._support.reductions import maxima
from ..direct import Direct, DirectState
from ..problem import Problem
from .smoothed_step import Line
from .units import Units

# τ as shares of a component's mean residual and of a contact's own. With much more, the smoothing
# would itself keep the residual up.
_SMOOTHING, _OWN_SMOOTHING = 0.75, 0.25
_FIRST_SIGMA, _MOST_SIGMA = 0.125, 30.0  # As shares of the diagonal. The second all but stops z.
_RAISE, _LOWER = 10.0, 5.0  # σ rises sooner than it falls, or a contact would swing for ever.
_LEAST_SIGMA = 0.75  # As a power of ε. It keeps rounding from moving z along the null space.
_NOISE = 100  # A residual within so many roundings of z may be as low as it can get.
# A tactic gets so many steps to halve the residual, and one more for so many rows.
_TURN, _TURN_ROWS = 20, 64


class _Tactic(NamedTuple):
    """A factor on τ; the least σ as a multiple of the mean residual; the last step's weight."""

    smoothing: Array | float
    damping: Array | float
    momentum: Array | float


_TACTICS = np.array(
    [
        _Tactic(1.0, 0.06, 0.0),  # It ends nearly all solves.
        _Tactic(0.3, 0.06, 0.95),  # For a pile whose loads drift, or a point that τ holds in place.
        _Tactic(0.2, 60.0, 0.0),  # For steps that go round in a cycle.
        _Tactic(1.0, 2.0, 0.95),
    ]
)


class _Progress(NamedTuple):
    """For each row's component: the root mean square of the residual, and when that last halved."""

    residual: Array
    halved_to: Array
    idle: Array

    def updated(self, residual: Array) -> Self:
        xp = namespace(residual)
        halved = residual < self.halved_to / 2
        idle = xp.where(halved, 0, self.idle + 1)
        return type(self)(residual, xp.where(halved, residual, self.halved_to), idle)

    def tactic(self, rows: Array) -> _Tactic:
        turn = (self.idle / (_TURN + rows / _TURN_ROWS)).astype(np.int32) % len(_TACTICS)
        return _Tactic._make(entry(namespace(rows).asarray(_TACTICS, rows.dtype), turn).T)


class _Memory(NamedTuple):
    """The iterate x, which need not lie in the set, and the step that led to it, in those units."""

    x: Array
    step: Array
    sigma: Array
    progress: _Progress
    units: Units


class ProximalNewton(Direct, internal=True):
    """Each iteration is one damped Newton step, from the last iterate c, on the equation

        x = P_τ(x − ρ(Ax + q + σ(x − c))/(1 + σ)).

    P_τ is the smoothed projection, and τ falls with the residual. The proximal term makes the step
    exist where A is singular. Each contact has its own σ, which rises where the linearisation
    proves wrong, and falls elsewhere. So a few undecided contacts do not hold up the others.
    A component that stops gaining tries other tactics in turn. There is no proof of convergence.
    """

    _sets: ClassVar = (Friction,)
    _margin: ClassVar[float] = 1e-3
    _lingering: ClassVar[int | None] = 3
    _is_uneven: ClassVar[bool] = True

    def _limit(self, n: int) -> int:
        return 3_000

    def _start(self, problem: Problem[Storage], z: Array, w: Array) -> DirectState:
        units = Units.of(problem)
        zero = problem.xp.zeros_like(z)
        progress = _Progress(zero + np.inf, zero + np.inf, zero)
        return DirectState(z, w, _Memory(z / units.z, zero, zero + _FIRST_SIGMA, progress, units))

    def _step(self, problem: Problem[Storage], state: DirectState, k: Array) -> DirectState:
        xp = problem.xp
        x, step, sigma, before, units = state.memory
        eps = epsilon(x)
        law = problem.law.in_units(units.z)
        w = problem.affine(x * units.z) / units.w
        squares = law.residual(x, w) ** 2
        residual, size = (xp.sqrt(s / units.rows) for s in problem.components.sums(squares, x**2))
        settled = residual <= eps * size
        at_floor = settled | (residual <= _NOISE * eps * size) & (residual >= before.residual)
        progress = before.updated(residual)
        smoothing, damping, momentum = progress.tactic(units.rows)

        tau = smoothing * (_SMOOTHING * residual + _OWN_SMOOTHING * xp.sqrt(law.totals(squares)))
        line = Line.of(problem, units, x, w - momentum * sigma * step, sigma, tau, settled)
        length, spoilt = line.searched(problem, units)
        sigma = xp.where(spoilt, sigma * _RAISE, xp.where(length == 1, sigma / _LOWER, sigma))
        sigma = clip(sigma, damping * residual + eps**_LEAST_SIGMA, _MOST_SIGMA)

        # Smoothing leaves an open contact a trace of a load, which the caller should not see.
        x, v = line.at(length)
        z = problem.project(xp.where(law.held(v, xp.zeros_like(v)), v, x) * units.z)
        going, gaining = maxima(~settled, ~at_floor)
        memory = _Memory(x, length * line.dx, sigma, progress, units)
        return DirectState(z, problem.affine(z), memory, halted=~going, exhausted=~gaining)
