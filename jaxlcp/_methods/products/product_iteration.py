"""What the methods that need only products share."""

from typing import ClassVar

from ..._operators import Storage
from ..._support.arrays import Array, power_of_two
from ..iteration import Iteration
from ..problem import Problem

_UNCERTAINTY = 16  # An estimated row norm is taken to be no more than this factor too small.


class ProductIteration(Iteration, internal=True):
    """An iteration that only multiplies by A, and so suits every operator."""

    _suits_changes: ClassVar[bool] = True

    def _limit(self, n: int) -> int:
        """An ill-conditioned problem takes many times the n steps that exact arithmetic would."""
        return 10_000 + min(100 * n, 200_000)


def preconditioner(problem: Problem[Storage]) -> Array:
    """The diagonal of D: that of A where it is known and positive, and else the row's size.

    Estimated sizes are noisy, so rows that seem anywhere near the largest are treated alike.
    """
    xp = problem.xp
    diagonal = problem.A.diagonal
    size = problem.scale
    top = size.max()
    if not problem.A.has_entries:
        size = xp.minimum(_UNCERTAINTY * size, top)
    size = xp.where(size > 0, size, xp.where(top > 0, top, 1))
    size = size if diagonal is None else xp.where(diagonal > 0, diagonal, size)
    return problem.constraints.uniform(size)


def energy_unit(problem: Problem[Storage], z: Array, w: Array, D: Array) -> Array:
    """What z and w are divided by, so that their products neither overflow nor underflow."""
    xp = problem.xp
    return power_of_two(xp.where(problem.constraints.held(z, w), 0, abs(w) / xp.sqrt(D)).max())
