"""One pattern for all the blocks of a matrix that Newton steps ask for."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from ..._operators import FIRST, Pattern, fill, to_fill


class Template(NamedTuple):
    """A part of a pattern by rows, with the whole diagonal stored. Rows that are held stay in it.

    So one order and one symbolic analysis serve every free set. Libraries read it by columns, and
    so get the transpose.

    Attributes:
        slots: Those of the entries' values, as in `Entries`.
        diagonal: Where the diagonal's entries are.
    """

    indptr: np.ndarray
    indices: np.ndarray
    slots: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def by_columns(cls, pattern: Pattern) -> Self:
        """All of the transpose, from which a library gets the matrix itself."""
        flipped, sources = pattern.transpose
        return cls._of(flipped, FIRST + sources, np.ones(len(sources), bool))

    @classmethod
    def triangle(cls, pattern: Pattern, upper: bool) -> Self:
        rows, columns, slots = pattern.entries
        return cls._of(pattern, slots, columns >= rows if upper else columns <= rows)

    @classmethod
    def _of(cls, pattern: Pattern, slots: np.ndarray, chosen: np.ndarray) -> Self:
        kept = np.flatnonzero(chosen)
        starts = np.searchsorted(kept, pattern.indptr)
        parts = 2 * slots[kept].astype(int), pattern.indices[kept], starts
        # The last bit marks the diagonal, and keeps the sum from dropping it.
        marked = scipy.sparse.csr_array(parts, (pattern.n,) * 2)
        marked += scipy.sparse.eye_array(pattern.n, dtype=int, format="csr")
        arrays = marked.indptr, marked.indices, marked.data >> 1, np.flatnonzero(marked.data & 1)
        return cls(*(array.astype(np.int32) for array in arrays))

    def filled(self, values: np.ndarray, signs: np.ndarray | None) -> np.ndarray:
        """The entries of the matrix with these values, its rows multiplied by the signs."""
        entries = np.asarray(fill(to_fill(self.slots), values))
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
