"""Colourings of a sparsity pattern: rows of one colour do not depend on one another."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .entries import Entries


def adjacency(entries: Entries, n: int) -> scipy.sparse.csr_array:
    """The graph that joins i and j, for i ≠ j, where aᵢⱼ or aⱼᵢ is stored."""
    off = entries.where(entries.rows != entries.columns)
    edges = np.ones(len(off.rows), np.int8), (off.rows, off.columns)
    graph = scipy.sparse.csr_array(edges, shape=(n, n))
    return graph + graph.T


def colour(entries: Entries, n: int) -> np.ndarray:
    """Each row's colour: red and black where two suffice, and otherwise first fit."""
    graph = adjacency(entries, n)
    # In the double cover, the two copies of a node fall apart just if it is on no odd cycle.
    cover = scipy.sparse.block_array([[None, graph], [graph, None]], format="csr")
    part = scipy.sparse.csgraph.connected_components(cover, directed=False)[1]
    if np.all(part[:n] != part[n:]):
        return (part[:n] > part[n:]).astype(int)

    earlier: Any = scipy.sparse.tril(graph, format="csr")
    starts, neighbours = earlier.indptr.tolist(), earlier.indices.tolist()
    colours = [0] * n
    for i in range(n):
        taken = {colours[j] for j in neighbours[starts[i] : starts[i + 1]]}
        while colours[i] in taken:
            colours[i] += 1
    return np.array(colours)
