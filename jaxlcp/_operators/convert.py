"""From whatever matrix a user brings to an operator."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR

from .._support.checks import as_real
from .._support.pytree import is_traced
from .analysis.pattern import Pattern, shared
from .base import Operator
from .matrices import DenseOperator, SparseOperator
from .matrix_free.operator import MatrixFree


def as_operator(A: Any) -> Operator:
    """Check A's type and shape. The caller's arrays are read but never changed."""
    if isinstance(A, Operator):
        leaves = [as_real(A.values, "A")] if A._has_entries else jax.tree.leaves(A)
        if A._is_batch:
            raise ValueError("A holds a batch of matrices; map over it with jax.vmap")
        # What was derived from values that can still be changed must not outlive this call.
        loose = any(isinstance(x, np.ndarray) and x.flags.writeable for x in leaves)
        return A._replace() if loose else A
    if is_linear_operator(A):
        _require_square(A.shape)
        return MatrixFree.of(scipy.sparse.linalg.aslinearoperator(A))
    if _is_function(A):
        raise TypeError(
            f"A is a {type(A).__name__}, not a matrix; to solve with a function that multiplies by "
            "A, pass jaxlcp.matrix_free(product, n, values)"
        )
    if isinstance(A, BCOO | BCSR):
        return _from_jax_sparse(A)
    if scipy.sparse.issparse(A):
        _require_square(A.shape)
        as_real(np.empty(0, A.dtype), "A")
        # Cast first: duplicates summed in a narrow integer type could wrap around.
        matrix = scipy.sparse.csr_array(A if A.dtype.kind == "f" else A.astype(float), copy=True)
        matrix.sum_duplicates()
        return SparseOperator.of(matrix)
    matrix = as_real(A, "A")
    if matrix.shape == (0,):
        matrix = matrix.reshape(0, 0)
    _require_square(matrix.shape)
    return DenseOperator(matrix)


def is_linear_operator(A: Any) -> bool:
    """SciPy's, or one that SciPy would take for it."""
    return hasattr(A, "matvec") and hasattr(A, "shape") and not hasattr(A, "__array__")


def _is_function(A: Any) -> bool:
    """Or an operator of lineax."""
    return (callable(A) or hasattr(A, "mv")) and not hasattr(A, "__array__")


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        hint = "; for a batch of matrices use jax.vmap" if len(shape) > 2 else ""
        raise ValueError(f"A must be a square matrix, but its shape is {shape}{hint}")


def _from_jax_sparse(A: BCOO | BCSR) -> Operator:
    _require_square(A.shape)
    if A.n_batch or A.n_dense:
        raise ValueError("a JAX sparse A must have no batch or dense dimensions")
    if is_traced(A.indices, A.indptr if isinstance(A, BCSR) else None):
        raise TypeError(
            "the sparsity pattern of A is traced, but it has to be analysed on the host: call "
            "op = jaxlcp.prepare(A) outside the transformation, and use op or op.with_values(...) "
            "inside it"
        )
    n = A.shape[0]
    data = as_real(A.data, "A")
    if isinstance(A, BCOO):
        rows, columns = np.asarray(A.indices, np.int64).T
    else:
        columns = np.asarray(A.indices, np.int64)
        rows = np.searchsorted(np.asarray(A.indptr), np.arange(len(columns)), side="right") - 1
    stored = np.flatnonzero((rows < n) & (columns < n))  # JAX pads with indices out of range.
    keys, target = np.unique(rows[stored] % n * n + columns[stored] % n, return_inverse=True)
    pattern = shared(Pattern(np.searchsorted(keys, n * np.arange(n + 1)), keys % max(n, 1)))
    if is_traced(data):
        return SparseOperator(jax.ops.segment_sum(data[stored], target, len(keys)), pattern)
    values = np.bincount(target, np.asarray(data)[stored], len(keys))
    return SparseOperator(values.astype(data.dtype) if data.dtype.kind == "f" else values, pattern)
