"""Dense factorisations by LAPACK."""

import numpy as np

from ..._operators import lapack
from ..._support.arrays import power_of_two
from . import memory
from .fallback import HostSolver


class Dense:
    """LU of the free block, with its rows normalised for the choice of pivots."""

    def __init__(self, matrix: np.ndarray, scale: np.ndarray) -> None:
        self.matrix = matrix
        self.scale = scale

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        rows = np.flatnonzero(free)
        if not len(rows):
            return np.zeros_like
        memory.require(2 * self.matrix[0].nbytes * len(rows))
        block = self.matrix.copy() if free.all() else self.matrix[rows].take(rows, axis=1)
        size = (self.scale + shift)[rows]
        weight = 1 / power_of_two(size)
        block.flat[:: len(rows) + 1] += shift[rows]
        block *= weight[:, None]
        factors, pivots, singular = lapack.dgetrf(block)

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(b)
            x[rows] = np.nan if singular else lapack.dgetrs(factors, pivots, weight * b[rows])[0]
            return x

        return solve
