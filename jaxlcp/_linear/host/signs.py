"""Whether a matrix is symmetric, but perhaps for the signs of its rows."""

from typing import Any

import numpy as np
import scipy.sparse

from ..._operators import two_sides


def symmetrising_signs(matrix: Any, scale: np.ndarray) -> np.ndarray | None:
    """Signs for the rows that make the matrix symmetric, as for a program's optimality system."""

    def beyond_rounding(difference: Any) -> Any:
        entries = difference.tocoo()
        large = abs(entries.data) > 1e-14 * np.minimum(scale[entries.row], scale[entries.col])
        return scipy.sparse.csr_array(
            (large[large], (entries.row[large], entries.col[large])), entries.shape
        )

    flipped = matrix.T.tocsr()
    crossed = beyond_rounding(matrix - flipped)
    if not crossed.nnz:
        return np.ones(len(scale))
    aligned = beyond_rounding(matrix + flipped)
    sides = None if crossed.multiply(aligned).nnz else two_sides(crossed, aligned)
    return None if sides is None else np.where(sides, -1.0, 1.0)
