"""Which factorisation the host uses for a sparse matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._operators import Pattern
from . import memory
from .band import Band
from .condensed import Condensed
from .fallback import Factoriser, Fallback
from .fill import estimate_fill, is_planar
from .iterative import Iterative
from .sparse import LDL_BYTES, LU_BYTES, Checked, SparseLDL, SparseLU, symmetrising_signs

_LONGEST = 300.0  # The most estimated seconds for one factorisation.
_MAX_CONDENSED = 3_000
# Bytes for each entry of a Cholesky factor: for that factorisation, and for LU.
_BAND_CHOLESKY, _BAND_LU = 10, 32


class Choice:
    """A cost model in nominal seconds. Only ratios between its figures decide anything."""

    def __init__(self, pattern: Pattern, matrix: Any) -> None:
        self.pattern, self.matrix, self.absolute = pattern, matrix, abs(matrix)
        self.diagonal, self.scale = matrix.diagonal(), self.absolute @ np.ones(pattern.n)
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
        likely = _BAND_CHOLESKY if self.is_symmetric else _BAND_LU
        if not memory.fits(likely * n * width, _BAND_LU * n * width):
            return np.inf
        return n * width * (width / 2e10 + 6e-9) * (1 if self.is_symmetric else 2.5)

    @functools.cached_property
    def sparse_seconds(self) -> float:
        entries, operations = self.pattern.derive(estimate_fill)
        if not self._sparse_fits() or entries > 5e8:  # SuperLU counts in 32 bits.
            return np.inf
        return (operations / 1.5e9 + entries * 1e-8) * (1.5 if self.signs is None else 1)

    @property
    def seconds(self) -> float:
        """The cost of one factorisation; infinite if none will be started."""
        narrow = self.pattern.band[1] <= 16
        least = self.band_seconds if narrow else min(self.band_seconds, self.sparse_seconds)
        return least if least <= _LONGEST else np.inf

    def given(self, bounded: np.ndarray) -> Factoriser:
        """The best for a problem in which only these rows have bounds, and then leaner ones."""
        makers: list[Callable[[], Factoriser]] = [lambda: self._best(bounded)]
        if self.seconds == self.band_seconds < np.inf:
            makers.append(self._instead_of_the_band)
        return Fallback([*makers, self._instead_of_factors])

    @functools.cached_property
    def general(self) -> Factoriser:
        if self.seconds == np.inf:
            return self._instead_of_factors()
        if self.seconds == self.band_seconds:
            return Band(self.pattern, self.matrix.data, self.is_symmetric)
        return self._sparse()

    def _sparse_fits(self) -> bool:
        entries, _ = self.pattern.derive(estimate_fill)
        likely = LU_BYTES if self.signs is None else LDL_BYTES
        return memory.fits(likely * entries, LU_BYTES * entries)

    def _sparse(self) -> Factoriser:
        pattern, values, signs = self.pattern, self.matrix.data, self.signs
        inner = SparseLU(pattern, values) if signs is None else SparseLDL(pattern, values, signs)
        return Checked(inner, pattern, self.matrix, self.scale)

    def _instead_of_the_band(self) -> Factoriser:
        if not self._sparse_fits() or self.sparse_seconds > _LONGEST:
            raise MemoryError("sparse factors would not fit either")
        return self._sparse()

    def _instead_of_factors(self) -> Factoriser:
        vars(self).pop("general", None)  # What the others hold is needed now.
        self._condensed = b"", None
        return Iterative(self.matrix, self.scale, self.signs)

    def _best(self, bounded: np.ndarray) -> Factoriser:
        count, diagonal = int(bounded.sum()), self.diagonal
        few = 0 < count <= min(len(bounded) / 8, _MAX_CONDENSED) and np.all(diagonal > 0)
        # In a solid SuperLU is so much slower than a band that it never pays.
        few = few and is_planar(self.pattern, self.pattern.derive(estimate_fill))
        # Condensing reads a copy of L and U.
        few = few and memory.has_room(2 * LU_BYTES * self.pattern.derive(estimate_fill).entries)
        # A method takes ten factorisations or more, and condensing costs about two sparse ones.
        if not (few and 0.01 + self.sparse_seconds / 5 + count**3 / 2e10 < self.seconds < np.inf):
            return self.general
        key, found = self._condensed
        if key != bounded.tobytes():
            found = Condensed.attempt(self.pattern, self.matrix.data, bounded, diagonal)
            self._condensed = bounded.tobytes(), found
        return found or self.general
