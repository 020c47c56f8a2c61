"""The host executor's systems: a NumPy or SciPy matrix in float64, and a way to factorise it."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse

from ..._operators import Components, Operator, Pattern, SparseOperator
from ..._support.arrays import Array, power_of_two
from ..system import Solver, System, Usage
from . import memory
from .choice import Choice
from .dense import Dense
from .fallback import Factoriser, Fallback
from .iterative import Iterative
from .superlu import diagonally_pivoted

_HALF = 2.0**24
_ROWS_AT_ONCE = 64  # Of a dense matrix: a few megabytes.


class HostSystem(System):
    matrix: np.ndarray | scipy.sparse.csr_array
    absolute: np.ndarray | scipy.sparse.csr_array
    scale: np.ndarray
    choose: Callable[[], Factoriser]
    choice: Choice | None = None

    is_precise: ClassVar[bool] = True

    @classmethod
    def dense(cls, A: Operator) -> Self:
        matrix, absolute, scale = A._derive(_arrays)
        makers = lambda: Dense(matrix, scale), lambda: Iterative(matrix, scale, None)
        return cls(matrix.diagonal(), matrix, absolute, scale, lambda: Fallback(makers))

    @classmethod
    def sparse(cls, A: SparseOperator, usage: Usage) -> Self:
        choice = A._derive(choose)
        arrays = choice.diagonal, choice.matrix, choice.absolute, choice.scale
        return cls(*arrays, lambda: choice.given(usage), choice)

    def matvec(self, v: Any) -> Any:
        return self.matrix @ v

    def magnitude(self, v: Any) -> Any:
        return self.absolute @ v

    def transposed_magnitude(self, v: Any) -> Any:
        return self.absolute.T @ v

    def solver(self, free: Any, shift: Any, scale: Array) -> Solver:
        solve = self._factoriser.factor(free, shift) if free.any() else np.zeros_like
        return lambda b: solve(np.asarray(b))

    def affine(self, z: Any, q: Any, components: Components) -> Any:
        """With 24 more bits than float64 has.

        A row's leading bits, and those of z in its component, are multiples of one unit each. Their
        products and sums are then exact, and only the much smaller rest is rounded.
        """
        leading = _leading(z, *components.peaks(z))

        def exactly(high: Any, low: Any, q: np.ndarray) -> np.ndarray:
            return (high @ leading + q) + (high @ (z - leading) + low @ z)

        if self._halves is not None:
            return exactly(*self._halves, q)
        pieces = (slice(i, i + _ROWS_AT_ONCE) for i in range(0, len(q), _ROWS_AT_ONCE))
        return np.concatenate([exactly(*_split(self.matrix[rows]), q[rows]) for rows in pieces])

    @functools.cached_property
    def _factoriser(self) -> Factoriser:
        return self.choose()

    @functools.cached_property
    def _halves(self) -> tuple[Any, Any] | None:
        """None for a dense matrix that has to be split anew each time, for lack of room."""
        A = self.matrix
        if isinstance(A, np.ndarray):
            return _split(A) if memory.has_room(4 * A.nbytes) else None
        high = _leading(A.data, np.repeat(self.scale, np.diff(A.indptr)))
        return (
            scipy.sparse.csr_array((high, A.indices, A.indptr), shape=A.shape),
            scipy.sparse.csr_array((A.data - high, A.indices, A.indptr), shape=A.shape),
        )


def _split(rows: Any) -> tuple[np.ndarray, np.ndarray]:
    high = _leading(rows, abs(rows).sum(axis=1, keepdims=True))
    return high, rows - high


def _leading(x: np.ndarray, size: Any) -> np.ndarray:
    unit = np.asarray(power_of_two(size)) / _HALF
    return np.rint(x / unit) * unit


def solver_like(choice: Choice, matrix: Any) -> Callable[[Any], np.ndarray]:
    """For one factorisation of a CSR matrix that has about the pattern of that choice."""
    if not choice.fills_in:
        return diagonally_pivoted(matrix)
    matrix.sum_duplicates()
    every = np.ones(matrix.shape[0], bool)
    own = Choice(Pattern(matrix.indptr, matrix.indices), matrix)
    return own.given(Usage(every, 1)).factor(every, np.zeros(len(every)))


def choose(A: SparseOperator) -> Choice:
    return Choice(A._pattern, A._on_host())


def _arrays(A: Operator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, |A| and its rows' sums."""
    matrix = A._on_host()
    matrix = np.ascontiguousarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)
    memory.require(matrix.nbytes)
    return matrix, (absolute := abs(matrix)), absolute.sum(axis=1)
