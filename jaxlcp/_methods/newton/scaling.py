"""The units in which a matrix is balanced."""

from typing import NamedTuple, Self

import numpy as np

from ..._linear import System
from ..._support.arrays import Array, clip, power_of_two
from ..._support.control import repeat
from ..._support.reductions import maximum, sums
from ..problem import Problem

_ROUNDS = 8  # Each halves the number of digits by which rows and columns are out of balance.


class Scaling(NamedTuple):
    """A/`rows`, divided by `root` on both sides, has rows and columns of about unit 1-norm.

    Ruiz's scaling is the same on both sides, so a monotone matrix stays monotone. Scaling the rows
    alone keeps the solutions but spoils that. So it is done only if it makes |A| more nearly
    symmetric, as it does where the rows or the columns were scaled apart before. Each component
    also gets units in which it is as large as the others.
    """

    rows: Array
    root: Array

    @classmethod
    def of(cls, problem: Problem[System]) -> Self:
        A = problem.A
        xp = problem.xp
        ones = xp.ones_like(problem.scale)
        norms = problem.row_norms

        def asymmetry(rows: Array, columns: Array) -> Array:
            ratio = columns / (norms / rows)
            return abs(xp.log(xp.where((ratio > 0) & (problem.scale > 0), ratio, 1)))

        columns = A.transposed_magnitude(ones)
        mirrored = 1 / xp.where(columns > 0, columns, 1)
        scaled = (asymmetry(rows, A.transposed_magnitude(1 / rows)) for rows in (norms, mirrored))
        by_rows, by_columns, unscaled = sums(*scaled, asymmetry(ones, columns))
        rows = xp.where(by_columns < by_rows, mirrored, norms)
        rows = xp.where(2 * xp.fmin(by_rows, by_columns) < unscaled, rows, 1)

        def balance(root: Array) -> Array:
            size = xp.maximum(A.magnitude(1 / root) / rows, A.transposed_magnitude(1 / root / rows))
            return xp.where(size > 0, xp.sqrt(size) * xp.sqrt(root), root)

        typical = maximum(problem.scale / rows)
        root = repeat(_ROUNDS, balance, ones * xp.sqrt(xp.where(typical > 0, typical, 1)))
        size = component_sizes(problem, root)
        return cls(rows * size**2, root / size)


def component_sizes(problem: Problem[System], unit: Array | float = 1.0) -> Array | float:
    """How large each row's component is beside the largest, by unit·z, as a power of two.

    A method that takes all components at once would otherwise lose the small ones in the rounding
    of the large ones. One with no load is measured by the forces that hold it at its bounds.
    """
    if problem.components.labels is None:
        return 1.0
    xp = problem.xp
    origin = problem.origin
    step = problem.origin_w / problem.row_norms
    size, held = problem.components.peaks(unit * problem.residual(origin, step), unit * step)
    largest = xp.where(size.max() > 0, size.max(), 1)
    size = xp.where(size > 0, size, xp.maximum(held, largest)) / largest
    least = float(np.finfo(size.dtype).tiny) ** 0.25  # Its square leaves room for the rows' norms.
    return power_of_two(clip(size, least, 1 / least))
