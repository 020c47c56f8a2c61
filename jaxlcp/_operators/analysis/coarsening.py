"""Ever coarser versions of a matrix, found from its entries alone."""

import functools
import hashlib
import importlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .components import labels_of_graph
from .pattern import Pattern
from .row_weights import Weighting, couplings, depends_on_none, row_weights

COARSEST = 128
"""The most rows of a last level that is solved exactly."""

# Beneath this many levels such a solve costs nothing to speak of, and less than more levels would
# to compile. A shallower hierarchy goes on down to fewer rows.
_DEEP, _FEW_ROWS = 5, 40
_STRENGTH = 0.25
_MAX_LEVELS = 24
_MAX_GROWTH = 8  # Over all levels, the entries may be this many times those of the matrix.


class Step(NamedTuple):
    """From one level to the next: interpolation P, restriction R, the rows kept, and RAP."""

    interpolation: scipy.sparse.csr_array
    restriction: scipy.sparse.csr_array
    kept: np.ndarray
    matrix: scipy.sparse.csr_array


class Coarsening:
    """The Ruge–Stüben hierarchy of a matrix. Equal by the matrix's content.

    If it is given, the matrix's `pattern` saves finding the components again.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, pattern: Pattern | None = None) -> None:
        self.matrix = matrix
        self._pattern = pattern
        self.held: dict[Hashable, Any] = {}  # The levels as executors hold them.

    @functools.cached_property
    def _key(self) -> bytes:
        digest = hashlib.sha256()
        for part in (self.matrix.indptr, self.matrix.indices, self.matrix.data):
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coarsening) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Coarsening, (self.matrix,)

    @functools.cached_property
    def _coupled(self) -> Any:
        return couplings(self.matrix)

    @property
    def boundary(self) -> np.ndarray | None:
        """The rows that the levels leave out, if other rows depend on them."""
        return None if self._coupled.nnz == self.matrix.nnz else depends_on_none(self._coupled)

    @functools.cached_property
    def weighting(self) -> Weighting:
        """The levels are those of the matrix with its rows multiplied by these weights."""
        if self._pattern is not None and self._coupled is self.matrix:
            return row_weights(self._coupled, self._pattern.labels)
        return row_weights(self._coupled, labels_of_graph(self._coupled))

    @functools.cached_property
    def is_symmetric(self) -> bool:
        skew = abs(self.matrix - self.matrix.T)
        return bool(np.all(skew.sum(axis=1) <= 1e-12 * self.matrix.diagonal()))

    @functools.cached_property
    def weighted_transpose(self) -> "Coarsening":
        """Without the weights, a scaling of the rows would become one of the unknowns."""
        return Coarsening(scipy.sparse.csr_array(self._weighted(self.matrix).T))

    def _weighted(self, A: Any) -> scipy.sparse.csr_array:
        values = A.data * np.repeat(self.weighting.weights, np.diff(A.indptr))
        return scipy.sparse.csr_array((values, A.indices, A.indptr), A.shape)

    def steps(self) -> tuple[Step, ...]:
        """They end early where coarsening fails, which leaves a cycle slow but not wrong."""
        A = self._weighted(self._coupled)
        steps = []
        room = _MAX_GROWTH * self.matrix.nnz
        while len(steps) < _MAX_LEVELS:
            if len(A.indptr) - 1 <= (_FEW_ROWS if len(steps) < _DEEP else COARSEST):
                break
            step = _coarsen(A, self.weighting.rough)
            if step is None or (room := room - step.matrix.nnz) < 0:
                break
            steps.append(step)
            A = step.matrix
        return tuple(steps)


def can_coarsen() -> bool:
    """pyamg is imported only now: that takes a quarter of a second, and few solves need it."""
    try:
        importlib.import_module("pyamg")
    except ImportError:
        return False
    return True


def _coarsen(A: Any, rough: bool) -> Step | None:
    if not can_coarsen():
        raise ImportError(
            "Multigrid needs pyamg: run `pip install pyamg`. On Linux for ARM that takes a C++ "
            "compiler. With no method named, solve does without it"
        )
    from pyamg.classical import interpolate, split
    from pyamg.strength import classical_strength_of_connection

    # pyamg needs 32-bit indices and writable arrays, and its thresholds are absolute.
    unit = A.diagonal().mean()
    indices = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    scaled = scipy.sparse.csr_array((A.data / unit, *indices), shape=A.shape)
    strong = classical_strength_of_connection(scaled, theta=_STRENGTH, norm="min")
    coarse = split.RS(strong, second_pass=True)
    kept = np.flatnonzero(coarse).astype(np.int32)
    if not 0 < len(kept) < 0.9 * len(coarse):
        return None
    P = scipy.sparse.csr_array(interpolate.classical_interpolation(scaled, strong, coarse))
    P.data = np.nan_to_num(P.data, posinf=0, neginf=0)
    R = _restriction(A, P, kept) if rough else P.T.tocsr()
    matrix = R @ (A @ P)
    matrix.sort_indices()
    return Step(P, R, kept, matrix) if np.all(matrix.diagonal() > 0) else None


def _restriction(A: Any, P: Any, kept: np.ndarray) -> scipy.sparse.csr_array:
    """Like Pᵀ, but each coarse row takes a fine one in its own units, whatever theirs are.

    Its share is its link to the fine row, over that row's links to all its coarse ones.
    """
    entries = P.tocoo()
    fine, coarse = entries.row, kept[entries.col]
    there, back = np.maximum(-A[coarse, fine], 0), np.maximum(-A[fine, coarse], 0)
    links = np.bincount(fine, back)[fine]
    shares = there / np.where(links > 0, links, np.inf) * P.sum(axis=1)[fine]
    values = np.where(fine == coarse, 1, shares)
    return scipy.sparse.csr_array((values, (entries.col, fine)), P.shape[::-1])


@functools.lru_cache(maxsize=1)
def shared_coarsening(coarsening: Coarsening) -> Coarsening:
    """The last one seen if it is equal, so that a loop over one raw matrix coarsens it once."""
    return coarsening
