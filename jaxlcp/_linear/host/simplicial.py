"""LDLᵀ by qdldl, a row at a time. Where there is little fill, it is ten times as fast as rslab."""

import copy
import weakref
from typing import Any

import numpy as np

from ..._operators import Pattern
from . import memory
from .fallback import HostSolver, singular
from .template import Template

SIMPLICIAL_BYTES = 18
"""For each entry of the factor."""


class Simplicial:
    """For a matrix that `signs` make symmetric. It orders by minimum degree, and never pivots."""

    def __init__(
        self, pattern: Pattern, values: np.ndarray, signs: np.ndarray, fill: float
    ) -> None:
        self.template = pattern.derive(Template.triangle, False)
        self.signs = signs
        self.fill = fill
        self.matrix = self.template.transposed(self.template.filled(values, signs))
        self.idle: list[Any] = []

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        import qdldl  # Only now, so that compiled solves run on a machine that lacks it.

        matrix = copy.copy(self.matrix)  # No checks again.
        signs = np.where(free, self.signs, 0)
        matrix.data = self.template.masked(matrix.data, free, signs * shift)
        try:
            try:
                factors = self.idle.pop()
            except IndexError:
                memory.require(SIMPLICIAL_BYTES * self.fill)
                factors = qdldl.Solver(matrix, upper=True)
            else:
                factors.update(matrix, upper=True)
        except (RuntimeError, ValueError):  # A zero pivot.
            return singular

        def solve(b: np.ndarray) -> np.ndarray:
            return factors.solve(signs * b)

        # An update overwrites the factors, so they are lent out for as long as `solve` lives.
        weakref.finalize(solve, self.idle.append, factors)
        return solve
