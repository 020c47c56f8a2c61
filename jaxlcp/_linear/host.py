"""The host executor's systems: a NumPy or SciPy matrix in float64, and a way to factorise it."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from jax import Array

from .._arrays import power_of_two
from .._operators import Components, Operator, SparseOperator
from .choice import Choice, Factoriser
from .dense import Dense
from .system import Solver, System

_HALF = 2.0**24


class HostSystem(System):
    matrix: np.ndarray | scipy.sparse.csr_array
    absolute: np.ndarray | scipy.sparse.csr_array
    choose: Callable[[], Factoriser]

    is_precise: ClassVar[bool] = True

    @classmethod
    def dense(cls, A: Operator) -> Self:
        matrix = A._on_host()
        matrix = np.ascontiguousarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)
        diagonal: Any = matrix.diagonal()
        return cls(diagonal, matrix, abs(matrix), lambda: Dense(matrix))

    @classmethod
    def sparse(cls, A: SparseOperator, bounded: np.ndarray) -> Self:
        choice = A._derive(choose)
        matrix = choice.matrix
        return cls(matrix.diagonal(), matrix, abs(matrix), lambda: choice.given(bounded))

    def matvec(self, v: Any) -> Any:
        return self.matrix @ v

    def magnitude(self, v: Any) -> Any:
        return self.absolute @ v

    def transposed_magnitude(self, v: Any) -> Any:
        return self.absolute.T @ v

    def solver(self, free: Any, shift: Any, scale: Array) -> Solver:
        nothing: Any = np.zeros_like
        return self._factoriser.factor(free, shift) if free.any() else nothing

    def affine(self, z: Any, q: Any, components: Components) -> Any:
        """With 24 more bits than float64 has.

        A row's leading bits, and those of z in its component, are multiples of one unit each. Their
        products and sums are then exact, and only the much smaller rest is rounded.
        """
        (high, low), leading = self._halves, _leading(z, components.peak(z))
        return (high @ leading + q) + (high @ (z - leading) + low @ z)

    @functools.cached_property
    def _factoriser(self) -> Factoriser:
        return self.choose()

    @functools.cached_property
    def _halves(self) -> tuple[Any, Any]:
        A, scale = self.matrix, self.magnitude(np.ones(len(self.diagonal)))
        if isinstance(A, np.ndarray):
            high = _leading(A, scale[:, None])
            return high, A - high
        high = _leading(A.data, np.repeat(scale, np.diff(A.indptr)))
        return (
            scipy.sparse.csr_array((high, A.indices, A.indptr), shape=A.shape),
            scipy.sparse.csr_array((A.data - high, A.indices, A.indptr), shape=A.shape),
        )


def _leading(x: np.ndarray, size: Any) -> np.ndarray:
    unit = np.asarray(power_of_two(size)) / _HALF
    return np.rint(x / unit) * unit


def choose(A: SparseOperator) -> Choice:
    matrix = A._on_host()
    return Choice(A._pattern, matrix, abs(matrix) @ np.ones(A.shape[0]))
