"""The diagonal that gives w the units of z, for any operator."""

from .._operators import Storage
from .._support.arrays import Array
from .problem import Problem

_UNCERTAINTY = 16  # An estimated row norm is taken to be no more than this factor too small.


def preconditioner(problem: Problem[Storage]) -> Array:
    """That of A where it is known and positive, and else the row's size.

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
