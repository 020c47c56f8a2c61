"""The operators that hold their entries: dense and sparse matrices."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._support.arrays import Array, frozen, is_readable
from .._support.checks import require_finite
from .._support.programs import jit
from .._support.pytree import STATIC, is_traced
from .analysis.coarsening import Coarsening
from .analysis.components import labels_of_array, labels_of_graph
from .analysis.entries import fill
from .analysis.pattern import Pattern, shared
from .analysis.symmetry import seems_symmetric
from .base import Operator
from .block import Block
from .block_diagonal import Contacts
from .parts import dot
from .splittings.by_contacts import ContactPlanner, DenseContacts
from .splittings.dense import DenseSplitting
from .splittings.sparse import LevelSplitting, plan_multicolour, two_way
from .storage import Splitting, Storage

T = TypeVar("T")


class StoredMatrix(Operator):
    _has_entries: ClassVar[bool] = True
    _has_splittings: ClassVar[bool] = True

    def __repr__(self) -> str:
        if not hasattr(self.values, "dtype"):  # The tree holds axes or shardings.
            return super().__repr__()
        return f"Operator(n={self.shape[0]}, {self._held}, {self.dtype})"

    @property
    def _held(self) -> str:
        raise NotImplementedError

    def _least_diagonal(self) -> tuple[float, int] | None:
        return self._derive(_least_diagonal) if is_readable(self.values) else None

    def _adjoint(self) -> Operator | None:
        flipped = self._transpose()
        if is_traced(self, flipped) or jax.tree.structure(flipped) != jax.tree.structure(self):
            return flipped
        return None if np.array_equal(flipped.values, self.values) else flipped

    def _tangent(self, change: Operator, v: Array) -> Array:
        return change._matvec(v)


class DenseOperator(StoredMatrix):
    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-1], self.values.shape[-1]

    @property
    def _held(self) -> str:
        return "dense"

    @property
    def _entries(self) -> int:
        return self.shape[0] ** 2

    @property
    def _is_batch(self) -> bool:
        return self.values.ndim > 2

    def _on_host(self) -> np.ndarray:
        return np.asarray(self.values, float)

    def _sparse(self) -> "SparseOperator":
        return self._derive(_nonzeros)

    def _array(self) -> Array:
        return jnp.asarray(self.values)

    def _splitting(self, coloured: bool) -> Splitting:
        return DenseSplitting.of(self._array(), coloured)

    def _contact_sweeps(self, contacts: Contacts, coloured: bool) -> Storage:
        return DenseContacts.of(self._array(), contacts, coloured)

    def _transpose(self) -> Self:
        return self._replace(values=self.values.T)

    def _matvec(self, v: Array) -> Array:
        return dot(self._array(), v)

    def _row_norms(self) -> Array:
        return jnp.sum(jnp.abs(self._array()), axis=1)

    def _seems_symmetric(self) -> bool:
        return self._derive(_seems_symmetric)

    def _component_labels(self, host: bool) -> Array | None:
        """A compiled program has to serve other values too, and so it always gets labels."""
        return self._derive(_labels_on_host if host else _labels_on_device)


@dataclasses.dataclass(frozen=True)
class Hint:
    """The matrix as it was prepared. Hints all compare equal.

    So operators of one pattern have one tree structure, and share their compiled programs.
    """

    operator: "SparseOperator | None" = dataclasses.field(default=None, compare=False, repr=False)


class SparseOperator(StoredMatrix):
    """`_coarsening` is set only for `Multigrid`, since it makes compiled code depend on values."""

    _pattern: Pattern = dataclasses.field(metadata=STATIC)
    _coarsening: Coarsening | None = dataclasses.field(default=None, metadata=STATIC)
    _hint: Hint = dataclasses.field(default=Hint(), metadata=STATIC)

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> Self:
        """The operator of a matrix in canonical form, which it takes over."""
        return cls(matrix.data, shared(Pattern(matrix.indptr, matrix.indices)))

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.n, self._pattern.n

    @property
    def _held(self) -> str:
        return f"{self._entries} entries"

    @property
    def _entries(self) -> int:
        return len(self._pattern.indices)

    @property
    def _is_batch(self) -> bool:
        return self.values.ndim > 1

    def _on_host(self) -> scipy.sparse.csr_array:
        return self._pattern.matrix(np.asarray(self.values, float))

    def _hinting(self) -> Self:
        if not is_readable(self):
            return self
        values = np.asarray(self.values)
        placeholders = np.all(values == values[:1])
        return self._replace(
            _hint=Hint(None if placeholders else type(self)(values, self._pattern))
        )

    def _prepared(self) -> Operator | None:
        return self._hint.operator

    def _sparse(self) -> Self:
        return self

    def _array(self) -> Array:
        rows, columns, _ = self._pattern.entries
        index = jax.lax.optimization_barrier((rows, columns))
        return jnp.zeros(self.shape, self.dtype).at[index].set(self.values)

    def _splitting(self, coloured: bool) -> Splitting:
        return self._filled(_plan_coloured if coloured else _plan_natural)

    def _two_way_splitting(self, coloured: bool) -> Splitting:
        return self._filled(_plan_coloured_two_way if coloured else _plan_natural_two_way)

    def _contact_sweeps(self, contacts: Contacts, coloured: bool) -> Storage:
        return self._filled(ContactPlanner(contacts, coloured))

    def _filled(self, planner: Callable[[Pattern], T]) -> T:
        """What `planner` lays out for the pattern, with these values in its slots."""
        values = self.values
        filler = fill if isinstance(values, np.ndarray) else _fill
        return filler(self._pattern.derive(planner), values)

    def _transpose(self) -> Self:
        pattern, source = self._pattern.transpose
        return self._replace(
            values=self.values[source], _pattern=pattern, _coarsening=None, _hint=Hint()
        )

    def _matvec(self, v: Array) -> Array:
        return fill(self._pattern.derive(plan_block), jnp.asarray(self.values)) @ v

    def _component_labels(self, host: bool) -> Array | None:
        return self._derive(_labels_on_host) if is_readable(self) else self._pattern.labels


_fill = jit(fill)


def assembled(A: Operator) -> DenseOperator:
    """The entries of an operator that has none, from n products. Use it through `_derive`."""
    columns = [A._matvec(unit) for unit in np.eye(A.shape[0], dtype=A.dtype)]
    return DenseOperator(frozen(np.column_stack(columns)))


def plan_block(pattern: Pattern) -> Block:
    return Block.plan(pattern.entries, pattern.n)


def _plan_natural(pattern: Pattern) -> Splitting:
    return LevelSplitting.plan(pattern.entries, pattern.n)


def _plan_coloured(pattern: Pattern) -> Splitting:
    return plan_multicolour(pattern.entries, pattern.colouring)


def _plan_natural_two_way(pattern: Pattern) -> Splitting:
    return two_way(pattern.derive(_plan_natural))


def _plan_coloured_two_way(pattern: Pattern) -> Splitting:
    return two_way(pattern.derive(_plan_coloured))


def _nonzeros(A: Operator) -> SparseOperator:
    return SparseOperator.of(scipy.sparse.csr_array(A._on_host()))


def _least_diagonal(A: Operator) -> tuple[float, int]:
    require_finite(A.values, "A" if A.values.ndim == 2 else "A's stored entries")
    diagonal = np.append(A._on_host().diagonal(), np.inf)
    return float(diagonal.min()), int(diagonal.argmin())


def _seems_symmetric(A: DenseOperator) -> bool:
    """The diagonal of a semidefinite matrix bounds the rest."""
    matrix = np.asarray(A.values)
    scale = abs(matrix.diagonal()).astype(np.result_type(matrix.dtype, np.float32))
    with np.errstate(all="ignore"):
        return bool(seems_symmetric(matrix.__matmul__, scale))


def _labels_on_host(A: StoredMatrix) -> np.ndarray | None:
    values = np.asarray(A.values)
    if isinstance(A, SparseOperator) and values.all():
        return A._pattern.labels
    if values.ndim == 2 and values[0].all():
        return None
    return labels_of_graph(scipy.sparse.csr_array(A._on_host() != 0))


def _labels_on_device(A: DenseOperator) -> Array:
    return labels_of_array(A.values)
