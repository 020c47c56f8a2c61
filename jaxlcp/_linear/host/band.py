"""LU of a band, by LAPACK."""

import functools

import numpy as np

from ..._operators import Pattern, inverse, lapack
from . import memory
from .fallback import HostSolver, singular


class Band:
    """It pivots, and so needs no check."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        self.pattern = pattern
        self.values = values
        self.order = pattern.band[0]

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        """In the band's order. They are seldom needed where it only backs up another solver."""
        position = inverse(self.order)
        rows, columns, _ = self.pattern.entries
        return position[rows], position[columns], self.values

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        """Only the free rows enter the band, which that can only narrow."""
        kept = free[self.order]
        rows = self.order[kept]
        solve = _lu(*_assemble(self.entries, kept, shift[rows]))

        def solver(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(b)
            x[rows] = solve(b[rows])
            return x

        return solver


def _lu(band: np.ndarray, width: int) -> HostSolver:
    if width == 1 and band.shape[1] > 2:
        *parts, failed = lapack.dgttrf(band[3, :-1], band[2], band[1, 1:])
        return singular if failed else lambda b: lapack.dgttrs(*parts, b)[0]
    factors, pivots, failed = lapack.dgbtrf(band, width, width, overwrite_ab=1)
    return singular if failed else lambda b: lapack.dgbtrs(factors, width, width, b, pivots)[0]


def _assemble(
    entries: tuple[np.ndarray, ...], kept: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, int]:
    """LAPACK's band storage, with room above it for what pivoting fills in."""
    rows, columns, values = entries
    if not kept.all():
        position = np.cumsum(kept) - 1
        inside = kept[rows] & kept[columns]
        rows = position[rows[inside]]
        columns = position[columns[inside]]
        values = values[inside]
    offsets = rows - columns
    width = int(np.abs(offsets).max(initial=0))
    memory.require((3 * width + 1) * shift.nbytes)
    band = np.zeros((3 * width + 1, len(shift)), order="F")
    band[2 * width + offsets, columns] = values
    band[2 * width] += shift
    return band, width
