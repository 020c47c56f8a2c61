"""Which factorisation the host uses for a sparse matrix."""

import functools
import os
from typing import Any, Protocol

import numpy as np

from .._operators import Pattern
from .band import Band
from .condensed import Condensed
from .fill import estimate_fill, is_planar
from .iterative import Iterative
from .sparse import Checked, SparseLDL, SparseLU, symmetrising_signs

_LONGEST = 300.0  # The most estimated seconds for one factorisation.
_MAX_CONDENSED = 3_000


class Factoriser(Protocol):
    def factor(self, free: np.ndarray, shift: np.ndarray) -> Any:
        """As `System.solver`, for at least one free row."""


class Choice:
    """A cost model in nominal seconds. Only ratios between its figures decide anything."""

    def __init__(self, pattern: Pattern, matrix: Any, scale: np.ndarray) -> None:
        self.pattern, self.matrix, self.scale = pattern, matrix, scale
        self._condensed: tuple[bytes, Factoriser | None] = b"", None

    @functools.cached_property
    def signs(self) -> np.ndarray | None:
        return symmetrising_signs(self.matrix, self.scale)

    @property
    def is_symmetric(self) -> bool:
        return self.signs is not None and bool(np.all(self.signs > 0))

    @functools.cached_property
    def band_seconds(self) -> float:
        n, width = self.pattern.n, self.pattern.band[1] + 1
        if 32 * n * width > _memory():  # Cholesky may fail, so there must be room for LU.
            return np.inf
        return n * width * (width / 2e10 + 6e-9) * (1 if self.is_symmetric else 2.5)

    @functools.cached_property
    def sparse_seconds(self) -> float:
        entries, operations = self.pattern.derive(estimate_fill)
        if 40 * entries > _memory() or entries > 5e8:  # SuperLU counts in 32 bits.
            return np.inf
        return (operations / 1.5e9 + entries * 1e-8) * (1.5 if self.signs is None else 1)

    @property
    def seconds(self) -> float:
        """The cost of one factorisation; infinite if none will be started."""
        narrow = self.pattern.band[1] <= 16
        least = self.band_seconds if narrow else min(self.band_seconds, self.sparse_seconds)
        return least if least <= _LONGEST else np.inf

    @functools.cached_property
    def general(self) -> Factoriser:
        pattern, values = self.pattern, self.matrix.data
        if self.seconds == np.inf:
            return Iterative(self.matrix, self.scale, self.signs)
        if self.seconds == self.band_seconds:
            return Band(pattern, values, self.is_symmetric)
        if self.signs is None:
            return Checked(SparseLU(pattern, values), pattern, self.matrix, self.scale)
        return Checked(SparseLDL(pattern, values, self.signs), pattern, self.matrix, self.scale)

    def given(self, bounded: np.ndarray) -> Factoriser:
        """The best for a problem in which only these rows have bounds."""
        count, diagonal = int(bounded.sum()), self.matrix.diagonal()
        few = 0 < count <= min(len(bounded) / 8, _MAX_CONDENSED) and np.all(diagonal > 0)
        # In a solid SuperLU is so much slower than a band that it never pays.
        few = few and is_planar(self.pattern, self.pattern.derive(estimate_fill))
        # A method takes ten factorisations or more, and condensing costs about two sparse ones.
        if not (few and 0.01 + self.sparse_seconds / 5 + count**3 / 2e10 < self.seconds < np.inf):
            return self.general
        key, found = self._condensed
        if key != bounded.tobytes():
            found = Condensed.attempt(self.pattern, self.matrix.data, bounded, diagonal)
            self._condensed = bounded.tobytes(), found
        return found or self.general


def _memory() -> float:
    """The bytes that factors may take: a third of the machine's, where it tells."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 3
    except (AttributeError, ValueError, OSError):
        return 4e9
