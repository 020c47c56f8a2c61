"""The prepared operator: a matrix's values, and the storages built from them."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._arrays import AnyArray, as_real, cast, is_readable, require_finite
from .._pytree import STATIC, PyTree, is_traced
from .dense import DenseSplitting, DenseSystem
from .entries import fill
from .pattern import Layout, Pattern, shared
from .storage import Storage


class Operator(PyTree):
    """A square matrix prepared for solving; made by `prepare`.

    It is a pytree whose one leaf is `values`, so `jit`, `grad` and `vmap` treat it as that array.

    Attributes:
        values: The (n, n) entries of a dense matrix. For a sparse one, the stored entries in the
            order of SciPy's canonical CSR form: by row, then by column, with duplicates summed.
    """

    values: AnyArray
    _pattern: Pattern | None = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        n = self.values.shape[-1] if self._pattern is None else self._pattern.n
        return n, n

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.values.dtype)

    def with_values(self, values: Any) -> Self:
        """The same pattern with new values, which may be traced. No analysis is repeated."""
        values = as_real(values, "values")
        if values.shape != self.values.shape:
            raise ValueError(f"values must have shape {self.values.shape}, not {values.shape}")
        return self._replace(values=values.copy() if isinstance(values, np.ndarray) else values)

    def __repr__(self) -> str:
        if not hasattr(self.values, "dtype"):  # The tree holds axes or shardings.
            return super().__repr__()
        held = "dense" if self._pattern is None else f"{len(self._pattern.indices)} entries"
        return f"Operator(n={self.shape[0]}, {held}, {self.dtype})"

    @functools.cached_property
    def _cache(self) -> dict[Any, Any]:
        """What has been derived from concrete values. Transformations drop it with the instance."""
        return {}

    def _storage(self, layout: Layout, dtype: np.dtype) -> tuple[Storage, Array]:
        """The matrix in that layout, and the 1-norms of its rows in the layout's order."""
        if (layout, dtype) in self._cache:
            return self._cache[layout, dtype]
        values, pattern = cast(self.values, dtype), self._pattern
        if pattern is None and layout == "multicolour" and is_readable(values):
            built = from_csr(self._csr())._storage(layout, dtype)
        elif pattern is None:  # Where every entry counts as stored, each row is its own colour.
            built = _from_dense(DenseSystem if layout == "dense" else DenseSplitting, values)
        elif layout == "dense":
            built = _from_dense(DenseSystem, _densify(pattern.n, *pattern.entries[:2], values))
        else:
            built = _from_plan(pattern.plan(layout), values)
        if not is_traced(built):
            self._cache[layout, dtype] = built
        return built

    def _transpose(self) -> Self:
        if self._pattern is None:
            return self._replace(values=self.values.T)
        pattern, source = self._pattern.transpose
        return self._replace(values=self.values[source], _pattern=pattern)

    @property
    def _plain_layout(self) -> Layout:
        """The cheapest layout that keeps the caller's order."""
        return "dense" if self._pattern is None else "krylov"

    def _matvec(self, v: Array) -> Array:
        """Av as a linear function of the values, so that it can be applied to their tangents."""
        if self._pattern is None:
            return DenseSystem.of(jnp.asarray(self.values)).matvec(v)
        return fill(self._pattern.plan("krylov"), jnp.asarray(self.values)).matvec(v)

    def _csr(self) -> scipy.sparse.csr_array:
        values, pattern = np.asarray(self.values), self._pattern
        if pattern is None:
            return scipy.sparse.csr_array(values.astype(np.promote_types(values.dtype, "f4")))
        return scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), shape=self.shape)

    def _checked_diagonal(self) -> np.ndarray | None:
        """Reject values that are not finite, and give the diagonal; None for traced values."""
        if not is_readable(self.values):
            return None
        if "diagonal" not in self._cache:
            values = np.asarray(self.values)
            require_finite(values, "A" if self._pattern is None else "A's stored entries")
            self._cache["diagonal"] = (values if self._pattern is None else self._csr()).diagonal()
        return self._cache["diagonal"]


def from_csr(matrix: scipy.sparse.csr_array) -> Operator:
    """The operator of a matrix in canonical form, which it takes over."""
    return Operator(matrix.data, shared(Pattern(matrix.indptr, matrix.indices)))


def colour_order(A: Operator) -> np.ndarray:
    """The rows of a concrete matrix in the order in which multicolour sweeps visit them."""
    pattern: Any = A._pattern or from_csr(A._csr())._pattern
    return pattern.plan("multicolour").order[0]


# The barriers keep XLA from folding a closed-over matrix at compile time, which is slow.
@jax.jit
def _from_plan(plan: Storage, values: Array) -> tuple[Storage, Array]:
    storage = fill(plan, jax.lax.optimization_barrier(values))
    return storage, storage.absolute().matvec(jnp.ones_like(storage.diagonal))


@functools.partial(jax.jit, static_argnums=0)
def _from_dense(kind: type[DenseSystem | DenseSplitting], matrix: Array) -> tuple[Storage, Array]:
    matrix = jax.lax.optimization_barrier(matrix)
    return kind.of(matrix), jnp.sum(jnp.abs(matrix), axis=1)


@functools.partial(jax.jit, static_argnums=0)
def _densify(n: int, rows: Array, columns: Array, values: Array) -> Array:
    values = jax.lax.optimization_barrier(values)
    return jnp.zeros((n, n), values.dtype).at[rows, columns].set(values)
