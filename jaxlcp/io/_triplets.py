"""Sparse matrices as tables of row, column and value."""

import re

import numpy as np
import scipy.sparse

from ._files import FileError, require_size

_ROW = re.compile(r"(i|ii|r|rows?)([ _.]?(index|idx|ind|id))?", re.IGNORECASE)
_COLUMN = re.compile(r"(j|jj|c|cols?|columns?)([ _.]?(index|idx|ind|id))?", re.IGNORECASE)


def named_triplets(table: np.ndarray, header: list[str]) -> np.ndarray | None:
    """The table as (row, column, value), if its header says that it is one."""
    rows, columns = ([k for k, x in enumerate(header) if p.fullmatch(x)] for p in (_ROW, _COLUMN))
    if table.shape[1] != 3 or len(header) != 3 or len(rows) != 1 or len(columns) != 1:
        return None
    value = 3 - rows[0] - columns[0]
    table = table[:, [rows[0], columns[0], value]]
    return table if header[value].lower() != "k" and could_be_triplets(table) else None


def could_be_triplets(table: np.ndarray) -> bool:
    indices = table[:, :2]
    return table.shape[1] == 3 and bool(np.all((indices >= 0) & (indices == np.floor(indices))))


def look_like_triplets(table: np.ndarray) -> bool:
    """Beyond that, they give each row an entry, as those of a problem nearly always do."""
    if not could_be_triplets(table):
        return False
    indices = np.unique(table[:, :2])
    return bool(indices[0] <= 1 and len(indices) > 0.9 * (indices[-1] - indices[0] + 1))


def from_triplets(table: np.ndarray) -> scipy.sparse.csr_array:
    """Indices count from 0 if any is 0, and otherwise from 1. Repeated entries are summed."""
    if not could_be_triplets(table) or not np.isfinite(table[:, :2]).all():
        raise FileError("expected three columns: two of whole indices, and one of values")
    first, rest = table[0], table[1:]
    size_line = len(rest) and first[0] == first[1] and first[2] == len(rest)
    if size_line and first[0] >= rest[:, :2].max() and len(np.unique(rest[:, 0])) == first[0] > 1:
        raise FileError(
            "its first row could be the sizes or an entry: add the %%MatrixMarket banner, or move "
            "or delete that row"
        )
    base = min(table[:, :2].min(), 1)
    n = int(table[:, :2].max() - base) + 1
    require_size((n, n), len(table))
    rows, columns = (table[:, :2] - base).astype(np.int64).T
    return scipy.sparse.csr_array((table[:, 2], (rows, columns)), shape=(n, n))
