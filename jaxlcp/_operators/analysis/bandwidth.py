"""Row orders that give a narrow band."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .colouring import inverse
from .entries import Entries

_WORTHWHILE = 5e8  # Below this n·width², a narrower band would not repay the search.


def narrowest(entries: Entries, n: int, graph: Callable[[], Any]) -> tuple[np.ndarray, int]:
    """The best of a few orders, and its bandwidth. `graph` is called only if it is needed."""

    def measured(order: np.ndarray) -> tuple[np.ndarray, int]:
        position = inverse(order := order.astype(np.int32))
        return order, int(np.abs(position[entries.rows] - position[entries.columns]).max(initial=0))

    natural, _ = best = measured(np.arange(n))
    if best[1] <= 2:
        return best
    reverse = scipy.sparse.csgraph.reverse_cuthill_mckee(graph(), symmetric_mode=True)
    best = min(best, measured(reverse), key=lambda band: band[1])
    # Where the natural order is as good, the mesh was numbered by hand, and numbered well.
    if n * best[1] ** 2 < _WORTHWHILE or best[0] is natural:
        return best
    return min(best, measured(_from_far_end(graph(), reverse)), key=lambda band: band[1])


def _from_far_end(graph: Any, order: np.ndarray) -> np.ndarray:
    """Breadth first from all the nodes that are farthest from the last of `order`.

    Cuthill–McKee starts at a corner, and in a solid its fronts bend round to three times the
    cross-section. Fronts that start from the whole far end are flat.
    """
    csgraph = scipy.sparse.csgraph
    n = len(order)
    distance = csgraph.dijkstra(graph, indices=order[-1], unweighted=True)
    if not np.isfinite(distance).all():
        return order
    end = order[distance[order] == distance.max()]
    indices, indptr = np.r_[graph.indices, end], np.r_[graph.indptr, graph.nnz + len(end)]
    rooted = scipy.sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(n + 1, n + 1))
    return csgraph.breadth_first_order(rooted, n, return_predecessors=False)[1:]
