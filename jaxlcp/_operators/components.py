"""The connected components of a matrix's graph. Each is a problem of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph
from jax import Array

from .._support.arrays import is_readable, namespace, norm, power_of_two
from .._support.control import while_loop
from .entries import gather
from .operator import Operator, SparseOperator
from .pattern import Pattern


class Components(NamedTuple):
    """Reductions over each component, along the last axis.

    Every row gets its component's result. Without `labels` there is one component, and that axis
    is dropped instead.
    """

    labels: Array | None = None

    def sum(self, v: Array) -> Array:
        labels: Any = self.labels
        if labels is None:
            return v.sum(axis=-1)
        if isinstance(v, np.ndarray):
            sums: Any = [np.bincount(labels, row)[labels] for row in np.atleast_2d(v)]
            return namespace(v).asarray(sums, v.dtype).reshape(v.shape)
        return gather(jax.ops.segment_sum(v.T, labels, len(labels)), labels).T

    def peak(self, v: Array) -> Array:
        """The largest magnitude in one vector."""
        labels: Any = self.labels
        if labels is None:
            return abs(v).max()
        if isinstance(v, np.ndarray):
            peaks: Any = np.zeros_like(v)
            np.maximum.at(peaks, labels, abs(v))
            return peaks[labels]
        return gather(jax.ops.segment_max(abs(v), labels, len(labels)), labels)

    def norm(self, v: Array) -> Array:
        """The 2-norm of one vector, safe from overflow and underflow."""
        if self.labels is None:
            return norm(v)
        unit = power_of_two(self.peak(v))
        return unit * namespace(v).sqrt(self.sum((v / unit) ** 2))


def component_labels(A: Operator, host: bool) -> Any:
    """A number below n for each row's component, or None if there is known to be only one.

    A compiled program has to serve other values too, so for a dense matrix it always gets labels.
    """
    if not isinstance(A, SparseOperator):
        return A._derive(_of_values if host else _of_array)
    return A._derive(_of_values) if is_readable(A) else A._pattern.derive(_of_pattern)


def _of_values(A: Operator) -> np.ndarray | None:
    values = np.asarray(A.values)
    if isinstance(A, SparseOperator) and values.all():
        return A._pattern.derive(_of_pattern)
    if values.ndim == 2 and values[0].all():
        return None
    return _of_graph(scipy.sparse.csr_array(A._on_host() != 0))


def _of_pattern(pattern: Pattern) -> np.ndarray | None:
    return _of_graph(pattern.matrix(np.ones(len(pattern.indices))))


def _of_graph(graph: Any) -> np.ndarray | None:
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return labels.astype(np.int32) if count > 1 else None


@jax.jit
def _of_array(A: Operator) -> Array:
    """Each tree of rows hooks on to the lowest one that it touches: about log n rounds."""
    matrix = jax.lax.optimization_barrier(A.values)  # Or XLA folds a constant, slowly.
    n, whole = len(matrix), (matrix[0] != 0).all()

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = carry
        linked = (matrix != 0) | (matrix.T != 0)
        lowest = jnp.where(linked, labels[None, :], n).min(axis=1)
        hooked = jnp.minimum(labels.at[labels].min(lowest), lowest)
        hooked = hooked[hooked]
        return hooked, (hooked != labels).any()

    start = jnp.where(whole, 0, jnp.arange(n, dtype=jnp.int32))
    return while_loop(lambda carry: carry[1], merge, (start, ~whole))[0]
