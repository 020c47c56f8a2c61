"""A coloured splitting in SciPy's arrays, for sweeps that end sooner than they would compile."""

import itertools
from typing import Any, Self

import numpy as np
import scipy.sparse

from ..._support.arrays import Array
from ..analysis.colouring import Colouring
from ..storage import Reordered, Rule


class HostSplitting(Reordered):
    """`below` holds the strictly lower part as one block of rows for each colour."""

    below: tuple[scipy.sparse.csr_array, ...]
    above: scipy.sparse.csr_array

    @classmethod
    def of(cls, matrix: Any, colouring: Colouring) -> Self:
        order, position, sizes = colouring
        rows = matrix[order]
        columns = position[rows.indices]
        own = np.repeat(position[order], np.diff(rows.indptr))

        def part(kept: np.ndarray) -> scipy.sparse.csr_array:
            starts = np.r_[0, np.cumsum(kept, dtype=np.int32)][rows.indptr].astype(np.int32)
            return scipy.sparse.csr_array((rows.data[kept], columns[kept], starts), rows.shape)

        lower = part(columns < own)
        below = tuple(lower[a:b] for a, b in itertools.pairwise([0, *np.cumsum(sizes)]))
        return cls(matrix.diagonal()[order], (order, position), below, part(columns > own))

    def lower(self, v: Array) -> np.ndarray:
        return np.concatenate([block @ v for block in self.below])

    def upper(self, v: Array) -> np.ndarray:
        return self.above @ v

    def substitute(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        v = np.zeros_like(rule.offset)
        sums = np.empty_like(rule.offset)
        start = 0
        for block in self.below:
            rows = slice(start, start := start + len(block.indptr) - 1)
            sums[rows] = s = block @ v
            v[rows] = rule.rows(lambda field, rows=rows: field[rows])(s)
        return v, sums
