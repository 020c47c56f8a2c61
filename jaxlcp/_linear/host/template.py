"""One pattern for all the blocks of a matrix that Newton steps ask for."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from ..._operators import Pattern


class Template(NamedTuple):
    """A part of a pattern by rows, with the whole diagonal stored. Rows that are held stay in it.

    So one order and one symbolic analysis serve every free set. Libraries read it by columns, and
    so get the transpose.

    Attributes:
        sources: For each entry, 1 + the position of its value in the matrix; 0 if it has none.
        diagonal: Where the diagonal's entries are.
    """

    indptr: np.ndarray
    indices: np.ndarray
    sources: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def by_columns(cls, pattern: Pattern) -> Self:
        """All of the transpose, from which a library gets the matrix itself."""
        flipped, sources = pattern.transpose
        whole = cls._between(flipped, -pattern.n, pattern.n)
        return whole._replace(sources=np.append(np.int32(0), sources + 1)[whole.sources])

    @classmethod
    def upper(cls, pattern: Pattern) -> Self:
        return cls._between(pattern, 0, pattern.n)

    @classmethod
    def lower(cls, pattern: Pattern) -> Self:
        return cls._between(pattern, -pattern.n, 0)

    @classmethod
    def _between(cls, pattern: Pattern, first: int, last: int) -> Self:
        """The diagonals with these offsets."""
        offsets = pattern.indices - np.repeat(_count(pattern.n), np.diff(pattern.indptr))
        kept = np.flatnonzero((first <= offsets) & (offsets <= last))
        parts = 2 * (kept + 1), pattern.indices[kept], np.searchsorted(kept, pattern.indptr)
        # The last bit marks the diagonal, and keeps the sum from dropping it.
        marked = scipy.sparse.csr_array(parts, (pattern.n,) * 2)
        marked += scipy.sparse.eye_array(pattern.n, dtype=int, format="csr")
        arrays = marked.indptr, marked.indices, marked.data >> 1, np.flatnonzero(marked.data & 1)
        return cls(*(array.astype(np.int32) for array in arrays))

    def filled(self, values: np.ndarray, signs: np.ndarray | None) -> np.ndarray:
        """The entries of the matrix with these values, its rows multiplied by the signs."""
        entries = np.append(0, values)[self.sources]
        return entries if signs is None else entries * np.repeat(signs, np.diff(self.indptr))

    def masked(self, entries: np.ndarray, free: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """With the shift added, and the identity's rows and columns where not free."""
        if free.all():
            entries = entries.copy()
        else:
            entries = entries * (free[self.indices] & np.repeat(free, np.diff(self.indptr)))
        entries[self.diagonal] += np.where(free, shift, 1)
        return entries

    def transposed(self, entries: np.ndarray) -> scipy.sparse.csc_array:
        shape = (len(self.diagonal),) * 2
        return scipy.sparse.csc_array((entries, self.indices, self.indptr), shape)


def _count(n: int) -> np.ndarray:
    return np.arange(n, dtype=np.int32)
