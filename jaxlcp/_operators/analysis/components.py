"""The connected components of a matrix's graph. Each is a problem of its own."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph

from ..._support.arrays import Array, is_readable, namespace, norm
from ..._support.control import any_member, when, while_loop
from ..._support.programs import jit
from ..._support.reductions import SHORT, maxima, maximum, sums
from ..matrices import Operator, SparseOperator
from ..matrix_free.operator import MatrixFree
from ..parts import dot
from .entries import gather
from .pattern import Pattern

_FEW = 64  # For so few rows, going through all pairs takes fewer kernels than indexing.


class Components(NamedTuple):
    """Reductions over each component.

    Every row gets its component's result. Without `labels` there is one component, and one number.
    Several vectors go together, since a program then needs only one kernel for all.
    """

    labels: Array | None = None

    def sums(self, *vectors: Array) -> Sequence[Array]:
        if (labels := self.labels) is None:
            return sums(*vectors)
        if isinstance(vectors[0], np.ndarray):
            return [np.bincount(labels, v)[labels].astype(v.dtype, copy=False) for v in vectors]
        whole = [jnp.broadcast_to(total, labels.shape) for total in sums(*vectors)]
        return when(maximum(labels) > 0, lambda: _sums_by_label(_stacked(vectors), labels), whole)

    def peaks(self, *vectors: Array) -> Sequence[Array]:
        """The largest magnitudes."""
        if self.labels is None:
            return maxima(*map(abs, vectors))
        return [_peak(abs(v), self.labels) for v in vectors]

    def norms(self, *vectors: Array) -> Sequence[Array]:
        """The 2-norms, by Blue's method: the squares are summed in three units, and one fits."""
        xp, info = namespace(vectors[0]), np.finfo(vectors[0].dtype)
        if self.labels is None and (xp is np or len(vectors[0]) > SHORT):
            return [norm(v) for v in vectors]
        limit, unit = 2.0 ** (info.maxexp // 2), 2.0 ** (5 * info.maxexp // 8)
        plain = self.sums(*(v * v for v in vectors))

        def root(small: Array, plain: Array, large: Array) -> Array:
            low, high = plain < 1 / limit, plain > limit
            size = xp.sqrt(xp.where(low, small, xp.where(high, large, plain)))
            return xp.where(low, size / unit, xp.where(high, size * unit, size))

        def in_other_units() -> list[Array]:
            others = self.sums(*((v * u) ** 2 for v in vectors for u in (unit, 1 / unit)))
            return list(map(root, others[::2], plain, others[1::2]))

        extreme = functools.reduce(operator.or_, ((x < 1 / limit) | (x > limit) for x in plain))
        return when(maximum(extreme), in_other_units, list(map(xp.sqrt, plain)))


def _sums_by_label(table: Array, labels: Array) -> list[Array]:
    if len(labels) <= _FEW:  # An infinity would turn the zeros of other components into NaN.
        huge = np.finfo(table.dtype).max / len(labels)
        return list(dot(jnp.clip(table, -huge, huge), _together(labels).astype(table.dtype)))
    return list(gather(jax.ops.segment_sum(table.T, labels, len(labels)), labels).T)


def _peak(v: Array, labels: Array) -> Array:
    if isinstance(v, np.ndarray):
        peaks = np.zeros_like(v)
        np.maximum.at(peaks, labels, v)
        return peaks[labels]
    if len(labels) <= _FEW:
        return jnp.where(_together(labels), v[None], 0).max(axis=1)
    return gather(jax.ops.segment_max(v, labels, len(labels)), labels)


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
    A matrix with no entries counts as one component.
    """
    if isinstance(A, MatrixFree):
        return None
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


@jit
def _of_array(A: Operator) -> Array:
    matrix = jax.lax.optimization_barrier(A.values)  # Or XLA folds a constant, slowly.
    return _dense_labels(matrix, _may_be_split(matrix))


def _may_be_split(matrix: Array) -> Array:
    """False proves one component: each row has an entry where the first has one."""
    return (dot(matrix, matrix[0]) == 0).any()


def _dense_labels(matrix: Array, split: Array) -> Array:
    """Each tree of rows hooks on to the lowest one that it touches, if they may be `split`."""
    n = len(matrix)

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = carry
        linked = (matrix != 0) | (matrix.T != 0)
        hooked = jnp.minimum(jnp.where(linked, labels[None, :], n), labels[:, None]).min(axis=1)
        if n > _FEW:  # Labels would spread by only one link in a round.
            hooked = hooked.at[labels].min(hooked)
            hooked = hooked[hooked]
        return hooked, any_member((hooked != labels).any())

    start = jnp.where(split, jnp.arange(n, dtype=jnp.int32), 0)
    return while_loop(lambda carry: carry[1], merge, (start, any_member(split)))[0]
