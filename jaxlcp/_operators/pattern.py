"""A sparsity pattern, and the host-side analysis that is done once for it."""

import functools
import hashlib
from typing import Literal

import numpy as np
import scipy.sparse.csgraph

from .colouring import adjacency
from .entries import FIRST, Entries
from .sparse import LevelSplitting, plan_multicolour
from .storage import Storage
from .systems import BandSystem, KrylovSystem

Layout = Literal["natural", "multicolour", "dense", "band", "krylov"]


class Pattern:
    """The positions of a matrix's entries in canonical CSR order. Equal by content."""

    def __init__(self, indptr: np.ndarray, indices: np.ndarray) -> None:
        self.n = len(indptr) - 1
        self.indptr, self.indices = indptr.astype(np.int32), indices.astype(np.int32)
        digest = hashlib.sha256(self.indptr.data)
        digest.update(self.indices.data)
        self._key = self.n, digest.digest()
        self._plans: dict[Layout, Storage] = {}

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(n={self.n}, nnz={len(self.indices)})"

    @property
    def entries(self) -> Entries:
        rows = np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.indptr))
        return Entries(rows, self.indices, FIRST + np.arange(len(rows), dtype=np.int32))

    @functools.cached_property
    def transpose(self) -> tuple["Pattern", np.ndarray]:
        """The pattern of Aᵀ, and where each of its values lies among those of A."""
        source = np.argsort(self.indices, kind="stable").astype(np.int32)
        indptr = np.searchsorted(self.indices[source], np.arange(self.n + 1))
        return shared(Pattern(indptr, self.entries.rows[source])), source

    @functools.cached_property
    def band(self) -> tuple[np.ndarray, int]:
        """The narrower of the natural and the reverse Cuthill–McKee order, and its bandwidth."""
        entries = self.entries
        graph = adjacency(entries, self.n)
        reordered = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)

        def width(order: np.ndarray) -> int:
            position = np.argsort(order)
            return int(np.abs(position[entries.rows] - position[entries.columns]).max(initial=0))

        order = min(np.arange(self.n), reordered, key=width).astype(np.int32)
        return order, width(order)

    def plan(self, layout: Layout) -> Storage:
        """The sparse storage of that layout, with slots in place of values."""
        if layout not in self._plans:
            planners = {
                "natural": lambda: LevelSplitting.plan(self.entries, self.n),
                "multicolour": lambda: plan_multicolour(self.entries, self.n),
                "band": lambda: BandSystem.plan(self.entries, *self.band),
                "krylov": lambda: KrylovSystem.plan(self.entries, self.n),
            }
            self._plans[layout] = planners[layout]()
        return self._plans[layout]


@functools.lru_cache(maxsize=8)
def shared(pattern: Pattern) -> Pattern:
    """A recently seen equal pattern, with its analysis, or else `pattern` itself."""
    return pattern
