"""What a sparse factorisation would cost, estimated before any is started."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .._operators import Pattern, inverse

_ROUNDS = 30
_LOW_DEGREE = 12
_NEGLIGIBLE = 3e7  # Operations that cost less than a better estimate would.


class Fill(NamedTuple):
    """The entries of a Cholesky factor in a fill-reducing order, and the operations to form it."""

    entries: float
    operations: float


def estimate_fill(pattern: Pattern) -> Fill:
    """Within a small factor, in about linear time.

    A real ordering would be no guard: on the graphs that fill in worst, minimum degree itself takes
    quadratic time. On a mesh the widest front of the envelope stands for the largest separator.
    Trees and the constraints of programs have wide fronts but little fill, so their nodes of low
    degree are eliminated first.
    """
    graph = pattern.graph
    whole = _by_fronts(graph, pattern.band[0])
    if is_planar(pattern, whole) or whole.operations < _NEGLIGIBLE:
        return whole
    core, peeled = _peel(graph)
    if len(core.indptr) == 1:
        return peeled
    rest = _by_fronts(core, scipy.sparse.csgraph.reverse_cuthill_mckee(core, symmetric_mode=True))
    both = Fill(peeled.entries + rest.entries, peeled.operations + rest.operations)
    return min(whole, both, key=lambda fill: fill.operations)


def is_planar(pattern: Pattern, fill: Fill) -> bool:
    """It fills in no more than a mesh in the plane does."""
    return fill.operations <= 12 * (pattern.n + pattern.graph.nnz / 5) ** 1.5


def _by_fronts(graph: Any, order: np.ndarray) -> Fill:
    """The lesser of the envelope in that order, and of nested dissection on its widest front."""
    n, position = len(order), inverse(order)
    first, linked = position.copy(), np.diff(graph.indptr) > 0
    if linked.any():
        nearest = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1][linked])
        first[linked] = np.minimum(first[linked], nearest)
    fronts = np.cumsum(np.bincount(first, minlength=n) - 1.0) + 1
    widest, size = float(fronts.max()), n + graph.nnz / 5
    # Fronts of a plane mesh are at most about √size wide, and its separators are narrower still.
    solid = widest**2 > 2 * size  # There minimum degree falls well short of nested dissection.
    separator = widest if solid else min(widest, 0.7 * size**0.5)
    dissected = 12 * separator * max(separator**2 * (3 if solid else 1), size)
    return Fill(
        min(fronts.sum(), 12 * separator**2 + 3 * size * math.log2(separator + 1)),
        min(float(fronts @ fronts) / 2, dissected),
    )


def _peel(graph: Any) -> tuple[Any, Fill]:
    """Eliminate independent nodes of low degree, round by round: what is left, and the cost."""
    graph, entries, operations = graph.astype(bool), 0.0, 0.0
    rng = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        n, degree = graph.shape[0], np.diff(graph.indptr)
        rank, linked = degree + rng.random(n), degree > 0
        lowest = np.full(n, np.inf)
        if linked.any():
            lowest[linked] = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1][linked])
        gone = (rank < lowest) & (degree <= _LOW_DEGREE)
        if gone.sum() <= n / 100:
            break
        entries += float(np.sum(degree[gone] + 1))
        operations += float(np.sum((degree[gone] + 1) ** 2))
        links = graph[gone][:, ~gone]
        upper = scipy.sparse.triu(graph[~gone][:, ~gone] + links.T @ links, 1, "csr")
        graph = upper + upper.T
    return graph, Fill(entries, operations)
