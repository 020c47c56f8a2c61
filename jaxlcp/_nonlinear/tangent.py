"""F to first order at an iterate, and the units in which its rows and entries are compared."""

from typing import NamedTuple, Self

import numpy as np

from .._operators import Components
from .._support.arrays import Array, epsilon, namespace
from .._support.norms import norm
from .jacobian import Jacobian
from .problem import Nonlinear, Point, size_of

_BALANCINGS = 3  # Of rows and columns in turn. They only weigh things, so a rough balance will do.
_REACH = 100  # A row that is nearly flat counts as so steep that it would move z by so many sizes.


class Tangent(NamedTuple):
    """J, divided by `rows` and `columns`, has entries that add up to about 1 either way."""

    problem: Nonlinear
    point: Point
    J: Jacobian
    rows: Array
    columns: Array

    @classmethod
    def of(cls, problem: Nonlinear, point: Point, J: Jacobian) -> Self:
        xp = namespace(point.z)
        least = abs(point.w) / (_REACH * size_of(point.z))
        rows = columns = xp.ones_like(point.z)
        for _ in range(_BALANCINGS):
            rows = J.magnitude(1 / columns)
            rows = xp.where(point.z.any() | (rows == 0), xp.maximum(rows, least / columns), rows)
            rows = xp.where(rows > 0, rows, 1)
            sums = J.transposed_magnitude(1 / rows)
            columns = xp.where(sums > epsilon(sums) * columns, sums, columns)
        return cls(problem, point, J, rows, columns)

    @property
    def stiffness(self) -> Array:
        """D, which has the units of J's diagonal even where that is 0."""
        return self.rows * self.columns

    def residual(self, z: Array, w: Array) -> Array:
        """That of any point, in these units."""
        return self.columns * self.problem.box.residual(z, w / self.stiffness)

    def merit(self, point: Point) -> Array:
        return norm(self.residual(*point))

    def components(self) -> Components:
        return Components(self.J.operator._component_labels(host=namespace(self.rows) is np))
