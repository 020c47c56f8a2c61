"""Coarse levels by smoothed aggregation (Vaněk, Mandel and Brezina), for any near-null space."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..host import memory

SMALL = 1_500
"""The most rows of a last level that is solved exactly."""

_MODES = 6  # Coarse unknowns for an aggregate: the rigid motions of a solid.
_ROWS_PER_MODE = 4  # Or a coarse level would not be much smaller than the one above.
_INDEPENDENT = 1e-13  # The least eigenvalue of a Gram matrix, beside its largest.
# A mesh has some 30 neighbours for an aggregate, and 5 aggregates in a row. Beyond these there is
# no mesh, and a coarse matrix would be dense.
_MOST_NEIGHBOURS, _MOST_IN_A_ROW = 100, 20
_PRODUCT_BYTES = 70  # What a Galerkin product takes at its peak, for each entry of the matrix.
_POWER_STEPS, _POWER_MARGIN = 20, 1.1


class Level(NamedTuple):
    """A matrix, a bound on its eigenvalues over its diagonal, and the way up from the next one."""

    matrix: Any
    radius: float
    interpolation: Any = None


def aggregates(matrix: Any) -> list[np.ndarray]:
    """For each level, the aggregate of each of its nodes. Those are the nodes of the next level."""
    graph = _ones_like(matrix)
    found = []
    while graph.shape[0] * (_MODES if found else 1) > SMALL:
        labels = _neighbourhoods(graph)
        members = _membership(labels)
        touched = _ones_like(graph @ members)
        coarse = _ones_like(members.T.tocsr() @ touched)
        in_a_row = np.diff(touched.indptr)[graph.indices].mean()
        if in_a_row > _MOST_IN_A_ROW or coarse.nnz > _MOST_NEIGHBOURS * coarse.shape[0]:
            break
        if coarse.shape[0] > graph.shape[0] / 2:
            break
        graph = coarse
        found.append(labels)
    return found


def levels(fine: Level, labels: list[np.ndarray], modes: np.ndarray) -> list[Level]:
    """Levels that can represent the columns of `modes`, the larger ones most closely."""
    memory.require(_PRODUCT_BYTES * fine.matrix.nnz)
    found = []
    A, radius, _ = fine
    nodes = np.arange(len(modes))
    for label in labels:
        diagonal = A.diagonal()
        modes = modes * (root := np.sqrt(diagonal))[:, None]
        basis, nodes = _local_bases(label[nodes], modes)
        tentative = scipy.sparse.diags_array(1 / root) @ basis
        modes = basis.T @ modes
        # A step of Jacobi's method, with the weight that lowers the energy of P the most.
        P = tentative - scipy.sparse.diags_array(1.5 / radius / diagonal) @ (A @ tentative)
        coarse = P.T.tocsr() @ (A @ P)
        if not np.all(coarse.diagonal() > 0):
            break
        found.append(Level(A, radius, P))
        A = coarse
        radius = spectral_bound(coarse)
    return [*found, Level(A, radius)]


def spectral_bound(A: Any) -> float:
    """A little more than the largest eigenvalue of A over its diagonal, by the power method."""
    diagonal = A.diagonal()
    v = np.random.default_rng(0).normal(size=len(diagonal))
    size = 1.0
    weight = diagonal**-0.5
    for _ in range(_POWER_STEPS):
        v = weight * (A @ (weight * v / size))
        size = float(np.linalg.norm(v))
    return _POWER_MARGIN * size


def _neighbourhoods(graph: Any) -> np.ndarray:
    """Each node whose neighbours are all unclaimed claims them. The rest join their neighbours."""
    labels = np.full(graph.shape[0], -1, np.int32)
    count = 0
    starts = graph.indptr.tolist()
    for node in range(len(labels)):
        if labels[node] < 0:
            neighbours = graph.indices[starts[node] : starts[node + 1]]
            if len(neighbours) > 1 and labels[neighbours].max() < 0:
                labels[neighbours] = count
                count = count + 1
    # What has no neighbours, such as a boundary value, ends in the first aggregate. Smoothing
    # solves it, and so its modes vanish.
    left = labels < 0
    if count and left.any():
        labels[left] = (graph[left][:, ~left] @ _membership(labels[~left])).argmax(axis=1)
    return labels if count else np.arange(len(labels), dtype=np.int32)


def _local_bases(labels: np.ndarray, modes: np.ndarray) -> tuple[Any, np.ndarray]:
    """The leading singular vectors of the modes on each aggregate, and the aggregate of each."""
    sizes = np.bincount(labels)
    blocks = np.split(modes[np.argsort(labels, kind="stable")], np.cumsum(sizes)[:-1])
    squares, directions = np.linalg.eigh(np.stack([block.T @ block for block in blocks]))
    squares = squares[:, : -_MODES - 1 : -1]
    directions = directions[:, :, : -_MODES - 1 : -1]
    kept = squares > _INDEPENDENT * squares[:, :1]
    kept &= np.arange(_MODES) < np.maximum(sizes // _ROWS_PER_MODE, 1)[:, None]
    directions = directions / np.sqrt(np.where(kept, squares, np.inf))[:, None]
    values = sum(mode[:, None] * directions[labels, j] for j, mode in enumerate(modes.T))
    columns = np.cumsum(kept, dtype=np.int32).reshape(kept.shape) - 1
    stored = kept[labels]
    starts = np.r_[0, np.cumsum(stored.sum(axis=1))].astype(np.int32)
    parts = np.asarray(values)[stored], columns[labels][stored], starts
    return scipy.sparse.csr_array(parts, (len(labels), kept.sum())), np.nonzero(kept)[0]


def _membership(labels: np.ndarray) -> Any:
    starts = np.arange(len(labels) + 1, dtype=np.int32)
    return scipy.sparse.csr_array((np.ones(len(labels), np.float32), labels, starts))


def _ones_like(A: Any) -> Any:
    return scipy.sparse.csr_array((np.ones(A.nnz, np.float32), A.indices, A.indptr), A.shape)
