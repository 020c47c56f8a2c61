"""What the methods that need only products share."""

from typing import ClassVar

from ..._operators import Storage
from ..._support.arrays import Array, power_of_two
from ..iteration import Iteration
from ..problem import Problem


class ProductIteration(Iteration, internal=True):
    """An iteration that only multiplies by A, and so suits every operator."""

    _suits_changes: ClassVar[bool] = True

    def _limit(self, n: int) -> int:
        """An ill-conditioned problem takes many times the n steps that exact arithmetic would."""
        return 10_000 + min(100 * n, 200_000)


def energy_unit(problem: Problem[Storage], z: Array, w: Array, D: Array) -> Array:
    """What z and w are divided by, so that their products neither overflow nor underflow."""
    xp = problem.xp
    return power_of_two(xp.where(problem.constraints.held(z, w), 0, abs(w) / xp.sqrt(D)).max())
