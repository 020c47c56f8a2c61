"""The units in which a Newton matrix is solved with, for a step or for a derivative."""

import functools
from typing import NamedTuple, Self

from ..._constraints import Constraints
from ..._linear import System
from ..._operators import Storage
from ..._support.arrays import Array, namespace, power_of_two
from ..._support.control import repeat
from ..preconditioner import preconditioner
from ..problem import Problem

_BALANCINGS = 3  # One undoes any scaling of a dense matrix's rows. A sparse one needs a few.


class Units(NamedTuple):
    """Of z and w. In these A is balanced, and its diagonal and each component's load are near 1.

    `rows` is the size of each row's component.
    """

    z: Array
    w: Array
    rows: Array

    @classmethod
    def of(cls, problem: Problem[Storage]) -> Self:
        diagonal = preconditioner(problem)
        unit = 1 / problem.xp.sqrt(diagonal)
        if isinstance(A := problem.A, System):  # Products alone do not tell the columns' sums.
            step = functools.partial(_balanced, A, problem.constraints, diagonal)
            unit = repeat(_BALANCINGS, step, unit)
        load = problem.residual(problem.origin, problem.origin_w / diagonal) / unit
        unit = unit * power_of_two(problem.components.peaks(load)[0])
        return cls(unit, unit * diagonal, *problem.components.sums(problem.xp.ones_like(load)))


def _balanced(A: System, constraints: Constraints, diagonal: Array, unit: Array) -> Array:
    """Osborne's step towards equal sums of each row and its column. A symmetric A has them."""
    in_w = 1 / (diagonal * unit)
    sums = in_w * A.magnitude(unit), unit * A.transposed_magnitude(in_w)
    row, column = (1 + constraints.uniform(v) for v in sums)
    return unit * namespace(unit).sqrt(row / column)
