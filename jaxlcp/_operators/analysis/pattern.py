"""A sparsity pattern, and the host-side analysis that is done once for it."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from .bandwidth import narrowest
from .colouring import Colouring, adjacency
from .components import labels_of_graph
from .entries import Entries

T = TypeVar("T")


class Pattern:
    """The positions of a matrix's entries in canonical CSR order. Equal by content."""

    def __init__(self, indptr: np.ndarray, indices: np.ndarray) -> None:
        self.n = len(indptr) - 1
        self.indptr, self.indices = indptr.astype(np.int32), indices.astype(np.int32)
        digest = hashlib.sha256(self.indptr.data)
        digest.update(self.indices.data)
        self._key = self.n, digest.digest()
        self._derived: dict[Hashable, Any] = {}

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(n={self.n}, nnz={len(self.indices)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (self.indptr, self.indices)

    def derive(self, analysis: Callable[..., T], *arguments: Hashable) -> T:
        """analysis(self, *arguments), computed at the first call."""
        if (key := (analysis, *arguments)) not in self._derived:
            self._derived[key] = analysis(self, *arguments)
        return self._derived[key]

    @property
    def entries(self) -> Entries:
        return Entries.of(self.indptr, self.indices)

    @functools.cached_property
    def graph(self) -> scipy.sparse.csr_array:
        return adjacency(self.entries, self.n)

    @functools.cached_property
    def colouring(self) -> Colouring:
        return Colouring.of(self.graph)

    @functools.cached_property
    def labels(self) -> np.ndarray | None:
        """Those of its connected components, if there are several."""
        return labels_of_graph(self.matrix(np.ones(len(self.indices))))

    @functools.cached_property
    def transpose(self) -> tuple["Pattern", np.ndarray]:
        """The pattern of Aᵀ, and where each of its values lies among those of A."""
        sources = np.arange(len(self.indices), dtype=np.int32)
        flipped = self.matrix(sources).tocsc()
        return shared(Pattern(flipped.indptr, flipped.indices)), flipped.data

    @functools.cached_property
    def band(self) -> tuple[np.ndarray, int]:
        """An order of the rows with a narrow band, and its bandwidth."""
        return narrowest(self.entries, self.n, lambda: self.graph)

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((values, self.indices, self.indptr), shape=(self.n, self.n))


@functools.lru_cache(maxsize=8)
def shared(pattern: Pattern) -> Pattern:
    """A recently seen equal pattern, with its analysis, or else `pattern` itself."""
    return pattern
