"""The prepared operator: a matrix's values, and what has been derived from them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._support.arrays import Array, as_real, cast, frozen, is_readable, require_finite
from .._support.programs import jit
from .._support.pytree import STATIC, PyTree, is_traced
from .analysis.coarsening import Coarsening
from .analysis.entries import fill
from .analysis.pattern import Pattern, shared
from .block import Block
from .parts import dot
from .splittings.dense import DenseSplitting
from .splittings.sparse import LevelSplitting, plan_multicolour
from .storage import Splitting

T = TypeVar("T")


class Operator(PyTree):
    """A square matrix prepared for solving; made by `prepare` or `matrix_free`.

    It is a pytree that holds `values`, so `jit`, `grad` and `vmap` treat it as they would those.

    Attributes:
        values: The (n, n) entries of a dense matrix. For a sparse one, the stored entries in the
            order of SciPy's canonical CSR form: by row, then by column, with duplicates summed.
            For a matrix-free one, the pytree that its product takes.
            They are read-only: change them through `with_values`.
    """

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.values.dtype)

    def with_values(self, values: Any) -> Self:
        """The same pattern with new values, which may be traced. No analysis is repeated."""
        values = as_real(values, "values")
        if values.shape != self.values.shape:
            raise ValueError(f"values must have shape {self.values.shape}, not {values.shape}")
        return self._replace(values=frozen(values))

    def __repr__(self) -> str:
        if not hasattr(self.values, "dtype"):  # The tree holds axes or shardings.
            return super().__repr__()
        return f"Operator(n={self.shape[0]}, {self._held}, {self.dtype})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, values=frozen(state["values"]))
        vars(self).update(self._fields())  # The defaults of fields that an older pickle lacks.

    @functools.cached_property
    def _derived(self) -> dict[Hashable, Any]:
        """Transformations drop this with the instance."""
        return {}

    def _derive(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """build(self, *arguments), kept for the next call unless it is traced."""
        key = build, *arguments
        if key in self._derived:
            return self._derived[key]
        built = build(self, *arguments)
        if not is_traced(self.values, built):
            self._derived[key] = built
        return built

    def _least_diagonal(self) -> tuple[float, int] | None:
        """That entry and its row; None for traced values. Values that are not finite raise."""
        return self._derive(_least_diagonal) if is_readable(self.values) else None

    def _cast(self, dtype: np.dtype) -> "Operator":
        return self if self.dtype == dtype else self._replace(values=cast(self.values, dtype))

    def _beside(self, q: Array) -> "Operator":
        """The operator, for vectors that are spread over devices as q is."""
        return self

    def _hinting(self) -> Self:
        """The operator with a memory of its present values, if a plan could use that."""
        return self

    def _prepared(self) -> "Operator | None":
        """The operator with those values."""
        return None

    @property
    def _typed(self) -> list[Array]:
        """The arrays that have a say in the precision of a solve."""
        return [self.values]

    @property
    def _held(self) -> str:
        raise NotImplementedError

    @property
    def _entries(self) -> int:
        """The number of stored entries."""
        raise NotImplementedError

    @property
    def _is_batch(self) -> bool:
        """Whether the values have a leading axis, as those of a family do."""
        raise NotImplementedError

    @property
    def _members(self) -> int:
        """The length of that axis."""
        return len(jax.tree.leaves(self)[0])

    def _on_host(self) -> Any:
        """The concrete matrix in float64, as an array of NumPy or of SciPy."""
        raise NotImplementedError

    def _sparse(self) -> "SparseOperator":
        """The concrete matrix with only its nonzeros stored, unless it is sparse already."""
        raise NotImplementedError

    def _array(self) -> Array:
        raise NotImplementedError

    def _splitting(self, coloured: bool) -> Splitting:
        raise NotImplementedError

    def _transpose(self) -> Self:
        raise NotImplementedError

    def _matvec(self, v: Array) -> Array:
        raise NotImplementedError

    def _tangent(self, change: "Operator", v: Array) -> Array:
        """The derivative of Av along a `change` of the values. For entries it is linear."""
        return change._matvec(v)


class DenseOperator(Operator):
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

    def _transpose(self) -> Self:
        return self._replace(values=self.values.T)

    def _matvec(self, v: Array) -> Array:
        return dot(self._array(), v)


@dataclasses.dataclass(frozen=True)
class Hint:
    """The matrix as it was prepared. Hints all compare equal.

    So operators of one pattern have one tree structure, and share their compiled programs.
    """

    operator: "SparseOperator | None" = dataclasses.field(default=None, compare=False, repr=False)


class SparseOperator(Operator):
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


_fill = jit(fill)


def plan_block(pattern: Pattern) -> Block:
    return Block.plan(pattern.entries, pattern.n)


def _plan_natural(pattern: Pattern) -> Splitting:
    return LevelSplitting.plan(pattern.entries, pattern.n)


def _plan_coloured(pattern: Pattern) -> Splitting:
    return plan_multicolour(pattern.entries, pattern.colouring)


def _nonzeros(A: Operator) -> SparseOperator:
    return SparseOperator.of(scipy.sparse.csr_array(A._on_host()))


def _least_diagonal(A: Operator) -> tuple[float, int]:
    require_finite(A.values, "A" if A.values.ndim == 2 else "A's stored entries")
    diagonal = np.append(A._on_host().diagonal(), np.inf)
    return float(diagonal.min()), int(diagonal.argmin())
