"""Krylov solves on the host, for a matrix whose factors would not fit."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .fallback import HostSolver

_TOLERANCE = 1e-10


class Iterative:
    """MINRES where `signs` make the matrix symmetric, and otherwise BiCGSTAB, then LSQR."""

    def __init__(self, matrix: Any, scale: np.ndarray, signs: np.ndarray | None) -> None:
        self.matrix = matrix
        self.scale = scale
        self.signs = signs

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        size = (self.scale + shift)[free]
        right = np.where(size > 0, size, 1) ** -0.5
        left = right if self.signs is None else right * self.signs[free]
        diagonal = scipy.sparse.diags_array
        limit = 300 + 3 * math.isqrt(len(size))
        krylov = scipy.sparse.linalg
        if isinstance(self.matrix, np.ndarray):  # There is no room for a copy.
            linear = krylov.aslinearoperator
            rows = scipy.sparse.eye_array(len(free)).tocsr()[free]
            block = linear(self.matrix) + linear(diagonal(shift))
            block = linear(diagonal(left) @ rows) @ block @ linear(rows.T @ diagonal(right))
        else:
            block = diagonal(left) @ (self.matrix[free][:, free] + diagonal(shift[free]))
            block = block @ diagonal(right)

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(b)
            c = left * b[free]
            if not (unit := np.linalg.norm(c)) > 0:
                return x + unit
            c /= unit
            first = krylov.bicgstab if self.signs is None else krylov.minres
            y = first(block, c, rtol=_TOLERANCE, maxiter=limit)[0]
            if self.signs is None and not np.linalg.norm(block @ y - c) < 1e-4:
                y = krylov.lsqr(block, c, atol=_TOLERANCE, btol=_TOLERANCE, iter_lim=limit)[0]
            # A failure has to stop the method, or each of its steps would run to the limit.
            x[free] = unit * right * y if np.linalg.norm(block @ y - c) < 1e-2 else np.nan
            return x

        return solve
