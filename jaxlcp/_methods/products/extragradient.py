"""Korpelevich's extragradient method, restarted from its averages."""

from typing import ClassVar, NamedTuple

import numpy as np

from ..._constraints import Constraints
from ..._operators import Storage, dot
from ..._support.arrays import Array, ratio
from ..._support.control import select
from ..iteration import State
from ..preconditioner import preconditioner
from ..problem import Problem
from .product_iteration import ProductIteration, energy_unit

_STABLE, _AIM = 0.95, 0.8  # The step times the local Lipschitz constant: at most, and after a cut.
_FIRST_STEP = 16.0  # Longer than any that a diagonal scaling allows, so that cuts find the rest.
_RESTART = 0.2  # A restart has to lower the residual to this share of the last one's.
_MEMORY = 3  # An average is dropped once it covers one in so many of all steps.
_SLOWER = 10  # Even on a small problem it can take this many times the steps of a Krylov method.


class _Epoch(NamedTuple):
    """The `mean` of the trial `points` since the last restart, and the `residual` there."""

    tau: Array
    mean: Array
    points: Array
    residual: Array
    D: Array
    unit: Array


class Extragradient(ProductIteration, internal=True):
    """With P for the projection on any convex set,

        y = P(z − τD⁻¹(Az + q)),    z ← P(z − τD⁻¹(Ay + q)).

    It converges for every monotone problem that has a solution, once τ is short enough; a step that
    shows it to be too long is not taken. Where A is nearly skew the iterates circle, and their mean
    is far better. Restarts from it cannot spoil convergence, since each has to lower the residual.
    """

    _sets: ClassVar = (Constraints,)

    def _limit(self, n: int) -> int:
        return _SLOWER * super()._limit(0) + super()._limit(n)

    def _start(self, problem: Problem[Storage], z: Array, w: Array | None) -> State:
        w = problem.origin_w if w is None else w
        D = preconditioner(problem)
        zero = problem.xp.zeros((), z.dtype)
        unit = energy_unit(problem, z, w, D)
        return State(z, w, _Epoch(zero + _FIRST_STEP, z, zero, zero + np.inf, D, unit))

    def _step(self, problem: Problem[Storage], state: State, k: Array) -> State:
        xp = problem.xp
        z, w, epoch = state
        tau, mean, points, _, D, unit = epoch
        w_y = problem.affine(y := problem.project(z - tau * w / D))
        dz, dw = (y - z) / unit, (w_y - w) / unit
        lipschitz = xp.sqrt(ratio(dot(dw, dw / D), dot(dz, D * dz)))
        stable = tau * lipschitz <= _STABLE
        z = xp.where(stable, problem.project(z - tau * w_y / D), z)
        averaged = epoch._replace(mean=mean + (y - mean) / (points + 1), points=points + 1)
        cut = epoch._replace(tau=ratio(_AIM, lipschitz))
        return State(z, problem.affine(z), select(stable, averaged, cut))

    def _review(self, problem: Problem[Storage], state: State, k: Array, error: Array) -> State:
        xp = problem.xp
        z, w, epoch = state

        def residual(z: Array, w: Array) -> Array:
            r = problem.residual(z, w / epoch.D) / epoch.unit
            return xp.sqrt(dot(r, epoch.D * r))

        mean = problem.project(epoch.mean)
        own, averaged = residual(z, w), residual(mean, w_mean := problem.affine(mean))
        restarts = (best := xp.minimum(own, averaged)) <= _RESTART * epoch.residual
        z, w = select(restarts & (averaged < own), (mean, w_mean), (z, w))
        points = xp.where(restarts | (_MEMORY * epoch.points > k.astype(z.dtype)), 0, epoch.points)
        return State(
            z, w, epoch._replace(points=points, residual=xp.where(restarts, best, epoch.residual))
        )
