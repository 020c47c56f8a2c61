"""LU with partial pivoting by SuperLU: slow, but stable for any regular matrix."""

import re
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from . import memory
from .fallback import HostSolver, singular

PIVOTING_BYTES = 60
"""For each entry of the factors in a fixed order, which pivoting has to give up."""


class SuperLU:
    """Each block is ordered anew, and scaled by the roots of its rows' norms."""

    def __init__(self, matrix: Any, scale: np.ndarray, fill: float) -> None:
        self.matrix = matrix
        self.scale = scale
        self.fill = fill

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        memory.require(PIVOTING_BYTES * self.fill)
        size = (self.scale + shift)[free]
        weight = np.where(size > 0, size, 1) ** -0.5
        diagonal = scipy.sparse.diags_array
        block = self.matrix[free][:, free] + diagonal(shift[free])
        if (factors := _superlu((diagonal(weight) @ block @ diagonal(weight)).tocsc())) is None:
            return singular

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(b)
            x[free] = weight * factors.solve(weight * b[free])
            return x

        return solve


def _superlu(matrix: Any) -> Any:
    # With an empty row or column SuperLU can read out of bounds before it reports the fault.
    rows = np.bincount(matrix.indices, minlength=matrix.shape[0])
    if not (rows.all() and np.diff(matrix.indptr).all() and np.isfinite(matrix.data).all()):
        return None
    try:
        return scipy.sparse.linalg.splu(matrix)
    except (RuntimeError, SystemError) as error:
        # It has three ways to say that an allocation failed. The size that it lacked is its error
        # code, which can overflow into "invalid arguments". Any other error means singular.
        if isinstance(error, SystemError) or re.search("alloc|memory", str(error), re.IGNORECASE):
            raise MemoryError(str(error)) from error
        return None
