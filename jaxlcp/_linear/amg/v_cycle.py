"""A symmetric V-cycle on the host, for the block of a Newton step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .aggregation import SMALL, Level, spectral_bound

_ByColumns = Callable[[np.ndarray], np.ndarray]  # A linear map of the columns of an array.

_DEGREE, _SMOOTHED = 2, 10  # A smoother damps eigenvalues down to this factor below the largest.
_LIFT = 1e-12  # As a share of the last level's diagonal: it keeps a singular one regular.


class Smoother(NamedTuple):
    """Chebyshev's iteration on the matrix over its diagonal, which needs no order of the rows."""

    product: _ByColumns
    gain: np.ndarray
    radius: float

    def __call__(self, b: np.ndarray, degree: int = _DEGREE, span: float = _SMOOTHED) -> np.ndarray:
        centre, half = self.radius * (1 + 1 / span) / 2, self.radius * (1 - 1 / span) / 2
        ratio = half / centre
        x = step = self.gain * b / centre
        for _ in range(degree - 1):
            before = ratio
            ratio = 1 / (2 * centre / half - ratio)
            step = ratio * (before * step + 2 / half * self.gain * (b - self.product(x)))
            x = x + step
        return x


class VCycle:
    """An approximate inverse of A + diag(shift) on the free rows, from levels built for A alone.

    A row that is held, or all but held by its shift, takes no coarse correction. To the coarse
    levels it is a spring, whose Galerkin product is cheap where such rows are few.
    """

    def __init__(self, levels: list[Level], free: np.ndarray, shift: np.ndarray) -> None:
        A, radius, _ = levels[0]
        column = slice(None), None
        diagonal = A.diagonal()
        gain = free / (diagonal + shift)
        mask = free[column]
        added = shift[column]
        self.share = (diagonal * gain)[column]
        self.smoothers = [Smoother(lambda x: mask * (A @ x + added * x), gain[column], radius)]
        self.interpolations = [level.interpolation for level in levels[:-1]]
        springs: Any = scipy.sparse.diags_array(np.where(free, shift * gain, 1) * diagonal).tocsr()
        last = None
        for P, level in zip(self.interpolations, levels[1:], strict=True):
            springs = (P.T @ (springs @ P).tocsc()).tocsr()
            last = level.matrix + springs if springs.nnz else level.matrix
            bound = spectral_bound(last) if springs.nnz else level.radius
            self.smoothers.append(Smoother(last.__matmul__, 1 / last.diagonal()[column], bound))
        self.bottom: _ByColumns = self.smoothers[-1]
        if last is not None and last.shape[0] <= SMALL:
            lifted = last.toarray() + np.diag(_LIFT * last.diagonal())
            factors = scipy.linalg.lu_factor(lifted, check_finite=False)
            self.bottom = lambda b: scipy.linalg.lu_solve(factors, b, check_finite=False)

    def __call__(self, b: np.ndarray, depth: int = 0) -> np.ndarray:
        if depth == len(self.interpolations):
            return self.bottom(b)
        smooth = self.smoothers[depth]
        P = self.interpolations[depth]
        share = 1 if depth else self.share
        x = smooth(b)
        x += share * (P @ self(P.T @ (share * (b - smooth.product(x))), depth + 1))
        return x + smooth(b - smooth.product(x))
