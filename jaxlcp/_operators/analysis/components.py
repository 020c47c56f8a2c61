"""The connected components of a matrix's graph. Each is a problem of its own."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph

from ..._support.arrays import TRUE, Array, namespace
from ..._support.control import any_member, when, while_loop
from ..._support.norms import norm, scaled_norms
from ..._support.programs import jit
from ..._support.reductions import SHORT, maxima, maximum, sums
from ..parts import dot, squares
from .entries import gather

_FEW = 64  # For so few rows, going through all pairs takes fewer kernels than indexing.
_LONG = 2**16  # Beyond so many rows, the squares of a dozen vectors are not worth storing.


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

    def sums_and_squares(self, terms: Sequence[Array], vectors: Sequence[Array]) -> Sequence[Array]:
        """The sums of the terms, and then those of the vectors' squares."""
        if self.labels is None and len(vectors[0]) > _LONG:
            return *self.sums(*terms), *squares(*vectors)
        return self.sums(*terms, *(v * v for v in vectors))

    def peaks(self, *vectors: Array) -> Sequence[Array]:
        """The largest magnitudes."""
        sizes = tuple(map(abs, vectors))
        if self.labels is None:
            return maxima(*sizes)
        if isinstance(sizes[0], np.ndarray):
            return [_peaks_on_host(size, self.labels) for size in sizes]
        return _peaks_by_label(_stacked(sizes), self.labels)

    def norms(self, *vectors: Array) -> Sequence[Array]:
        """The 2-norms. Where a plain sum of squares has left the safe range, it tells the unit."""
        xp = namespace(vectors[0])
        if self.labels is None and (xp is np or len(vectors[0]) > SHORT):
            return [norm(v) for v in vectors]
        info = np.finfo(vectors[0].dtype)
        limit = 2.0 ** (info.maxexp // 2)
        large = info.dtype.type(2.0 ** (5 * info.maxexp // 8))
        plain = self.sums(*(v * v for v in vectors))

        def scaled() -> list[Array]:
            units = [
                xp.where(x < 1 / limit, 1 / large, xp.where(x > limit, large, 1)) for x in plain
            ]
            return scaled_norms(vectors, units, self.sums, xp.sqrt)

        extreme = functools.reduce(operator.or_, ((x < 1 / limit) | (x > limit) for x in plain))
        return when(maximum(extreme), scaled, list(map(xp.sqrt, plain)))


def _sums_by_label(table: Array, labels: Array) -> list[Array]:
    if len(labels) <= _FEW:  # An infinity would turn the zeros of other components into NaN.
        huge = np.finfo(table.dtype).max / len(labels)
        return list(dot(jnp.clip(table, -huge, huge), _together(labels).astype(table.dtype)))
    return list(gather(jax.ops.segment_sum(table.T, labels, len(labels)), labels).T)


def _peaks_by_label(table: Array, labels: Array) -> list[Array]:
    if len(labels) <= _FEW:
        return list(jnp.where(_together(labels)[None], table[:, None], 0).max(axis=2))
    return list(gather(jax.ops.segment_max(table.T, labels, len(labels)), labels).T)


def _peaks_on_host(v: Array, labels: Array) -> np.ndarray:
    peaks = np.zeros_like(v)
    np.maximum.at(peaks, labels, v)
    return peaks[labels]


def _together(labels: Array) -> Array:
    return labels[:, None] == labels[None, :]


def _stacked(vectors: tuple[Array, ...]) -> Array:
    """`stack`, for which XLA would compile each vector's arithmetic as a kernel of its own."""
    rows = np.arange(len(vectors))[:, None]
    table = vectors[0][None]
    for i, v in enumerate(vectors[1:], 1):
        table = jnp.where(rows == i, v[None], table)
    return table


def labels_of_graph(graph: Any) -> np.ndarray | None:
    """A number below n for each row's component, or None if there is only one."""
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return labels.astype(np.int32) if count > 1 else None


def merged_labels(labels: Array, others: Array) -> Array | None:
    """The labels once each row's component has been joined to that which `others` names for it."""
    n = len(labels)
    if isinstance(labels, np.ndarray):
        nodes = int(labels.max()) + 1
        links = scipy.sparse.coo_array((np.ones(n), (labels, others)), (nodes, nodes))
        merged = labels_of_graph(links)
        return None if merged is None else merged[labels]

    def merge(ends: Array) -> Array:
        lowest = jnp.broadcast_to(ends.min(axis=0), ends.shape)
        parent = jnp.arange(n, dtype=ends.dtype).at[ends].min(lowest)
        return parent[parent][ends]

    ends = jnp.stack([labels, others])
    return while_loop(lambda ends: any_member(maximum(ends[0] != ends[1])), merge, ends)[0]


@jit
def labels_of_array(matrix: Array) -> Array:
    """The same for a dense matrix, in a program."""
    matrix = jax.lax.optimization_barrier(matrix)  # Or XLA folds a constant, slowly.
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

    def labels() -> Array:
        """Members of a batch that are not split start at their end, and so add no trip."""
        start = jnp.where(split, jnp.arange(n, dtype=jnp.int32), 0)
        return while_loop(lambda carry: carry[1], merge, (start, TRUE))[0]

    # Without the branch, XLA would find the links before a loop that takes no trip.
    return when(split, labels, jnp.zeros(n, jnp.int32))
