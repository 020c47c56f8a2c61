"""The connected components of a matrix's graph. Each is a problem of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph

from .._support.arrays import Array, is_readable, namespace, norm, power_of_two
from .._support.control import while_loop
from .entries import gather
from .operator import Operator, SparseOperator
from .parts import dot
from .pattern import Pattern

_FEW = (
    64  # For so few rows a program goes through all pairs, which takes fewer kernels than indexing.
)

_STACKED = 4096  # Up to this length, copying vectors into a table costs less than starting kernels.


class Components(NamedTuple):
    """Reductions over each component.

    Every row gets its component's result. Without `labels` there is one component, and one number.
    Several vectors go together, since a program then needs only one kernel for all.
    """

    labels: Array | None = None

    def sums(self, *vectors: Array) -> Array:
        if not isinstance(vectors[0], np.ndarray):
            return self._sum(_stacked(vectors))
        if (labels := self.labels) is None:
            return np.array([v.sum() for v in vectors])
        return np.array([np.bincount(labels, v)[labels] for v in vectors], vectors[0].dtype)

    def peak(self, v: Array) -> Array:
        """The largest magnitude."""
        if (labels := self.labels) is None:
            return abs(v).max()
        if isinstance(v, np.ndarray):
            peaks = np.zeros_like(v)
            np.maximum.at(peaks, labels, abs(v))
            return peaks[labels]
        if len(labels) <= _FEW:
            return jnp.where(_together(labels), abs(v)[None], 0).max(axis=1)
        return gather(jax.ops.segment_max(abs(v), labels, len(labels)), labels)

    def norms(self, *vectors: Array) -> Array:
        """The 2-norms, safe from overflow and underflow."""
        xp, n = namespace(vectors[0]), len(vectors[0])
        if self.labels is None and (xp is np or n > _STACKED):
            return xp.stack([norm(v) for v in vectors])
        table = np.stack(vectors) if xp is np else _stacked(vectors)
        units = power_of_two(self._sum(abs(table) / n))
        return units * xp.sqrt(self._sum((table / units.reshape(len(table), -1)) ** 2))

    def _sum(self, table: Array) -> Array:
        if (labels := self.labels) is None:
            return table.sum(axis=-1)
        if isinstance(table, np.ndarray):
            return self.sums(*table)
        if len(labels) <= _FEW:  # An infinity would turn the zeros of other components into NaN.
            huge = np.finfo(table.dtype).max / len(labels)
            return dot(jnp.clip(table, -huge, huge), _together(labels).astype(table.dtype))
        return gather(jax.ops.segment_sum(table.T, labels, len(labels)), labels).T


def _together(labels: Array) -> Array:
    return labels[:, None] == labels[None, :]


def _stacked(vectors: tuple[Array, ...]) -> Array:
    """`stack`, for which XLA would compile each vector's arithmetic as a kernel of its own."""
    rows, table = np.arange(len(vectors))[:, None], vectors[0][None]
    for i, v in enumerate(vectors[1:], 1):
        table = jnp.where(rows == i, v[None], table)
    return table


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
    """Each tree of rows hooks on to the lowest one that it touches."""
    matrix = jax.lax.optimization_barrier(A.values)  # Or XLA folds a constant, slowly.
    n, whole = len(matrix), (matrix[0] != 0).all()

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = carry
        linked = (matrix != 0) | (matrix.T != 0)
        lowest = jnp.where(linked, labels[None, :], n).min(axis=1)
        hooked = jnp.minimum(labels, lowest)
        if n > _FEW:  # Labels would spread by only one link in a round.
            hooked = hooked.at[labels].min(lowest)
            hooked = hooked[hooked]
        return hooked, (hooked != labels).any()

    start = jnp.where(whole, 0, jnp.arange(n, dtype=jnp.int32))
    return while_loop(lambda carry: carry[1], merge, (start, ~whole))[0]
