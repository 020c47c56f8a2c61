"""Band factorisations by LAPACK."""

import numpy as np

from .._operators import Pattern, inverse, lapack
from . import memory
from .fallback import HostSolver


class Band:
    """Cholesky for a symmetric matrix until that fails, and LU with pivoting otherwise."""

    def __init__(self, pattern: Pattern, values: np.ndarray, symmetric: bool) -> None:
        self.order = pattern.band[0]
        position, (rows, columns, _) = inverse(self.order), pattern.entries
        self.entries = position[rows], position[columns], values
        lower = self.entries[0] >= self.entries[1]
        self.triangle = tuple(x[lower] for x in self.entries) if symmetric else None

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        """Only the free rows enter the band, which that can only narrow."""
        kept = free[self.order]
        rows = self.order[kept]
        solve = self._cholesky(kept, shift[rows]) or self._lu(kept, shift[rows])

        def solver(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(b)
            x[rows] = solve(b[rows])
            return x

        return solver

    def _cholesky(self, kept: np.ndarray, shift: np.ndarray) -> HostSolver | None:
        if self.triangle is None:
            return None
        band, _ = _assemble(self.triangle, kept, shift, margins=0)
        factors, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        return None if failed else lambda b: lapack.dpbtrs(factors, b, lower=1)[0]

    def _lu(self, kept: np.ndarray, shift: np.ndarray) -> HostSolver:
        band, width = _assemble(self.entries, kept, shift, margins=2)
        if width == 1 and len(shift) > 2:
            *parts, failed = lapack.dgttrf(band[3, :-1], band[2], band[1, 1:])
            return lambda b: b + np.nan if failed else lapack.dgttrs(*parts, b)[0]
        factors, pivots, failed = lapack.dgbtrf(band, width, width, overwrite_ab=1)
        return lambda b: (
            b + np.nan if failed else lapack.dgbtrs(factors, width, width, b, pivots)[0]
        )


def _assemble(
    entries: tuple[np.ndarray, ...], kept: np.ndarray, shift: np.ndarray, margins: int
) -> tuple[np.ndarray, int]:
    """LAPACK's band storage, with `margins` bandwidths of room above the diagonal."""
    rows, columns, values = entries
    if not kept.all():
        position, inside = np.cumsum(kept) - 1, kept[rows] & kept[columns]
        rows, columns, values = position[rows[inside]], position[columns[inside]], values[inside]
    offsets = rows - columns
    width = int(np.abs(offsets).max(initial=0))
    height = (margins + 1) * width + 1
    memory.require(height * shift.nbytes)
    band = np.zeros((height, len(shift)), order="F")
    band[margins * width + offsets, columns] = values
    band[margins * width] += shift
    return band, width
