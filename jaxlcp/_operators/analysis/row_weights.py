"""Weights for the rows of a diffusion matrix that undo whatever scaling they were given.

Scaling a row changes no solution. But a Galerkin product adds rows together, and a line search
minimises an energy, so both need the rows in the units of a conservation law.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .entries import Entries

_SYMMETRIC = 1e-4  # The relative difference of mirrored entries that float32 data may build up.
# A drift can be made symmetric too, by weights that grow exponentially and so ignore most rows.
# Materials differ by less than this, as no precision resolves more.
_MAX_RANGE = 1e14
_INTERIOR = 0.05  # A row that sums to less than this share of its diagonal is not at a boundary.
_JUMP = 0.25  # Smooth coefficients leave a column's sum within this share of its diagonal.


class Weighting(NamedTuple):
    """Weights for the rows. They are `rough` if neighbouring rows are still in different units."""

    weights: np.ndarray
    rough: bool = False


def depends_on_none(matrix: Any) -> np.ndarray:
    """Which rows of a CSR matrix hold no nonzero but the diagonal's, as boundary values do."""
    nonzeros = np.r_[0, np.cumsum(matrix.data != 0, dtype=np.int32)]
    return np.diff(nonzeros[matrix.indptr]) == 1


def couplings(matrix: Any) -> Any:
    """The matrix less the links of rows that depend on no others, or that no others depend on.

    Such a row is solved by one sweep, and needs no coarse level.
    """
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    has_dependents = np.bincount(matrix.indices, minlength=matrix.shape[0]) > 1
    inner = has_dependents & ~depends_on_none(matrix)
    if inner.all():
        return matrix
    rows, columns, _ = Entries.of(matrix.indptr, matrix.indices)
    kept = (rows == columns) | inner[rows] & inner[columns]
    return scipy.sparse.csr_array((matrix.data[kept], (rows[kept], columns[kept])), matrix.shape)


def row_weights(A: Any, labels: np.ndarray | None) -> Weighting:
    """Those that make A symmetric, or else those that give it a unit diagonal.

    Where a row of a conservation law sums to 0, so does its column. A unit diagonal keeps that
    nearly true unless the coefficients jump. `labels` are A's components, if it has several.
    """
    if (weights := _symmetrising(A, labels)) is not None:
        return Weighting(weights)
    weights = 1 / A.diagonal()
    rows, columns = weights * A.sum(axis=1), A.T @ weights
    return Weighting(weights, bool(np.any((abs(rows) < _INTERIOR) & (abs(columns - rows) > _JUMP))))


def _symmetrising(A: Any, labels: np.ndarray | None) -> np.ndarray | None:
    """They give the diagonal of each component a geometric mean of 1."""
    mirror = A.T.tocsr()
    mirrored = np.array_equal(A.indptr, mirror.indptr) and np.array_equal(A.indices, mirror.indices)
    if not mirrored or np.any((A.data > 0) != (mirror.data > 0)):
        return None
    labels = np.zeros(A.shape[0], np.int32) if labels is None else labels
    logs = np.zeros(len(labels))
    if not np.array_equal(A.data, mirror.data):
        ratios = np.log(abs(A.data)) - np.log(abs(mirror.data))
        logs = _along_a_forest(A, ratios, labels)
        mismatch = logs[A.indices] - np.repeat(logs, np.diff(A.indptr)) - ratios
        if abs(mismatch).max() > _SYMMETRIC:
            return None
    sizes = logs + np.log(A.diagonal())
    means = (np.bincount(labels, sizes) / np.bincount(labels))[labels]
    return np.exp(logs - means) if np.ptp(sizes - means) <= np.log(_MAX_RANGE) else None


def _along_a_forest(A: Any, differences: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The u with u[j] − u[i] equal to the difference for entry (i, j), on a spanning forest."""
    n = len(labels)
    roots = np.unique(labels, return_index=True)[1]
    # One more node, above the roots, makes the forest a tree.
    indices = np.r_[A.indices, roots]
    starts = np.r_[A.indptr, A.nnz + len(roots)]
    values = np.r_[differences, np.zeros(len(roots))]
    graph = scipy.sparse.csr_array((values, indices, starts), (n + 1, n + 1))
    parent = scipy.sparse.csgraph.breadth_first_order(graph, n)[1]
    u = np.r_[graph[parent[:n], np.arange(n)], 0]
    parent[n] = n
    while np.any(parent != n):  # Each round doubles the length of the paths that are summed.
        u = u + u[parent]
        parent = parent[parent]
    return u[:n]
