"""Active-set steps from the last solution's set, for time steps on a narrow band."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._constraints import Active
from ..._linear import BandLayout, System
from ..._support.arrays import Array, epsilon, int32
from ..._support.control import set_at, while_loop
from ..._support.norms import norm
from ..._support.reductions import sums
from ..problem import Problem
from ..shortcut import Shortcut, Trial

_SLACK = 0.9  # As a power of ε: a violation this small beside the size changes no guess.
_BINDING = 8  # The steps that may bind an entry. On an M-matrix only the first ones do.


class _Step(NamedTuple):
    """The solution x on a guess, which may lie outside the bounds, and the guess it suggests."""

    x: Array
    active: Active
    k: Array
    binding: Array
    going: Array
    residuals: Array | None


class ActiveSetWalk(Shortcut, name="ActiveSet", internal=True):
    """Solves exactly on a guess of the active set, and corrects it, until it stands."""

    @property
    def _layout(self) -> BandLayout:
        return BandLayout()

    def _run(
        self, problem: Problem[System], start: Trial, cold: bool, size: Array, limit: Array
    ) -> Trial:
        slack = epsilon(size) ** _SLACK * size
        weight = 1 / problem.row_norms
        low = problem.low
        high = problem.high
        zero = jnp.zeros_like(start.z)

        def guess(x: Array, w: Array, active: Active) -> Active:
            """A tie keeps its side. Held for no reason, rows would be freed one at a time."""
            at_lower = x - low < weight * w + jnp.where(active[0], slack, -slack)
            at_lower |= low == high
            if problem.box.upper is None:
                return at_lower, active[1]
            at_upper = x - high > weight * w - jnp.where(active[1], slack, -slack)
            return at_lower, at_upper & ~at_lower

        def step(last: _Step) -> _Step:
            held = last.active[0] | last.active[1]
            x = problem.box.pin(last.x, *last.active)
            x -= problem.A.solver(~held, zero, problem.scale)(problem.affine(x))
            active = guess(x, jnp.where(held, problem.affine(x), 0), last.active)
            bound = active[0] & ~last.active[0] | active[1] & ~last.active[1]
            freed = held & ~(active[0] | active[1])
            binds, frees = sums(bound.astype(np.int32), freed.astype(np.int32))
            k = last.k + 1
            binding = last.binding + jnp.minimum(binds, 1)
            if (residuals := last.residuals) is not None:
                z = problem.project(x)
                residuals = set_at(residuals, k, norm(problem.residual(z, problem.affine(z))))
            going = (binds + frees > 0) & (k < limit) & (binding < _BINDING)
            return _Step(x, active, k, binding, going, residuals)

        none = np.zeros(len(zero), bool)
        active = guess(start.z, start.w, (none, none))
        first = _Step(start.z, active, int32(0), int32(0), limit > 0, start.residuals)
        last = while_loop(lambda last: last.going, step, first)
        z = problem.project(last.x)
        return Trial(z, problem.affine(z), last.k, last.residuals)

    def _limit(self, n: int) -> int:
        """A step frees a layer of rows. This many cost as much as the interior-point method."""
        return 100
