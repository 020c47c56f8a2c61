"""What the plan may ask about a matrix. Each answer is computed when it is first asked for."""

from typing import Any

import numpy as np
import scipy.sparse.linalg

from .._linear import choose
from .._operators import Operator, SparseOperator
from .._support.arrays import is_readable

DENSE_LIMIT = 10_000
"""The largest dense matrix that is factorised."""

DENSIFY_LIMIT = 1_024
"""The largest sparse matrix that is ever made dense."""

_SMALL = 256  # Up to here, a few dense factorisations beat all else, whatever the pattern.
_NARROW = 16


class Traits:
    """Where the values are traced, the answers are those that rule out the least."""

    def __init__(self, A: Operator) -> None:
        self.A, self.n, self.known = A, A.shape[0], is_readable(A)
        self.sparse = isinstance(A, SparseOperator)

    @property
    def goes_dense(self) -> bool:
        n = self.n
        if not self.sparse:
            return n <= DENSE_LIMIT
        return n <= _SMALL or (n <= DENSIFY_LIMIT and n * n <= 32 * self.A._entries)

    @property
    def has_levels(self) -> bool:
        """It was prepared for `Multigrid`."""
        return self.sparse and self.A._sparse()._coarsening is not None

    @property
    def bandwidth(self) -> int:
        return self.A._sparse()._pattern.band[1]

    @property
    def is_narrow(self) -> bool:
        return self.bandwidth <= _NARROW

    @property
    def factor_seconds(self) -> float:
        """The nominal cost of one factorisation on the host; infinite if it would not fit."""
        return self.A._sparse()._derive(choose).seconds

    @property
    def has_positive_diagonal(self) -> bool:
        least = self.A._least_diagonal()
        return least is None or least[0] > 0

    @property
    def spread(self) -> float:
        """At most 1 for a diagonally dominant matrix."""
        return self.A._derive(_row_sums)[0] if self.known else 0.0

    @property
    def is_diffusion(self) -> bool:
        """Nearly an M-matrix, and barely dominant: sweeps converge, but slowly."""
        if not (self.known and self.has_positive_diagonal):
            return False
        largest, median, positive = self.A._derive(_row_sums)
        return largest <= 1.5 and median > 0.997 and positive <= 0.05

    @property
    def is_easy(self) -> bool:
        """Well conditioned: strongly dominant, or else a few Krylov steps get far."""
        return self.spread <= 0.98 or self.A._derive(_yields_to_krylov)


def _row_sums(A: Operator) -> tuple[float, float, float]:
    """Of the off-diagonal sums over the diagonal: the largest, the median, the mean part ≥ 0."""
    matrix = A._on_host()
    diagonal, ones = matrix.diagonal(), np.ones(A.shape[0])
    with np.errstate(all="ignore"):
        spread, net = abs(matrix) @ ones / diagonal - 1, matrix @ ones / diagonal - 1
        return float(spread.max()), float(np.median(spread)), float(np.mean(spread + net) / 2)


def _yields_to_krylov(A: Operator) -> bool:
    matrix, b = A._on_host(), np.random.default_rng(0).random(A.shape[0])
    with np.errstate(all="ignore"):
        scaled: Any = scipy.sparse.diags_array(1 / matrix.diagonal()) @ matrix
        return scipy.sparse.linalg.bicgstab(scaled, b, rtol=1e-3, maxiter=30)[1] == 0
