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

_LEAST_PIVOT = 1e-3  # Beside its column. A step loses at most three digits by it.
_SUPERNODE = 2  # Wider ones would be mostly padding in such factors, and take half as long again.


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


def diagonally_pivoted(matrix: Any) -> HostSolver:
    """For a CSR matrix of a nearly symmetric pattern, whose factors stay sparse.

    It keeps a minimum-degree order unless a pivot is tiny, and so fills in several times less.
    """
    factors = _superlu(
        matrix.T,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=_LEAST_PIVOT,
        relax=_SUPERNODE,
        panel_size=_SUPERNODE,
        options={"SymmetricMode": True},
    )
    if factors is None:
        return singular
    return lambda b: factors.solve(b, "T")


def _superlu(matrix: Any, **options: Any) -> Any:
    # With an empty row or column SuperLU can read out of bounds before it reports the fault.
    rows = np.bincount(matrix.indices, minlength=matrix.shape[0])
    if not (rows.all() and np.diff(matrix.indptr).all() and np.isfinite(matrix.data).all()):
        return None
    try:
        return scipy.sparse.linalg.splu(matrix, **options)
    except (RuntimeError, SystemError) as error:
        # It has three ways to say that an allocation failed. The size that it lacked is its error
        # code, which can overflow into "invalid arguments". Any other error means singular.
        if isinstance(error, SystemError) or re.search("alloc|memory", str(error), re.IGNORECASE):
            raise MemoryError(str(error)) from error
        return None
