"""How far a warm start in float32 is improved, beyond the tolerance.

Float32's default is so coarse that a whole time step can fit within it, and a simulation would
freeze or drift. So such a run also has to gain some digits on its start, or reach the rounding of
each entry. It only pursues that while its steps gain anything, and the verdict does not ask for it.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from .._operators import Vector, dot, rowwise
from .criterion import Criterion, less

_GAIN = 1e-3  # The share of a time step's change that may be left undone.
_AT_REST = 1e-9  # A million time steps of this relative size would change z by a thousandth.


class Pursuit(NamedTuple):
    """`error` is the last one seen, and `goal` the one wanted, as shares of the anchor's."""

    error: Array
    goal: Array
    goes_on: Array

    @classmethod
    def of(cls, criterion: Criterion, z: Vector, w: Vector) -> Self:
        error = _error(criterion, z, w)
        goal = criterion.problem.xp.maximum(_GAIN * error, _AT_REST)
        return cls(error, goal, error > goal)

    def at(self, criterion: Criterion, z: Vector, w: Vector) -> Self:
        error = _error(criterion, z, w)
        return self._replace(error=error, goes_on=(self.goal < error) & (error < self.error))


def _error(criterion: Criterion, z: Vector, w: Vector) -> Array:
    rounding = float(np.finfo(np.float32).eps) * abs(z)
    residual = criterion.problem.residual(z, w * criterion.weight)
    share = rowwise(less, residual, rounding) / criterion.anchor.reference
    return criterion.problem.xp.sqrt(dot(share, share))
