"""Sparse direct factorisations that order the matrix once.

Neither pivots, so the order holds. That is stable for a definite matrix or an H-matrix, and for a
program's system until its last steps. So each solve is checked, and falls back on pivoting.
"""

import contextlib
import re
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
import scipy.sparse.linalg

from .._operators import Pattern, inverse, two_sides
from . import memory
from .fallback import Factoriser, HostSolver
from .fill import estimate_fill

LDL_BYTES, LU_BYTES = 18, 40
"""What each factorisation takes for an entry of a Cholesky factor."""

_UNPIVOTED = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class _Template:
    """Entries in CSC form with the whole diagonal stored, so that the pattern never changes."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, n: int) -> None:
        every = np.arange(n, dtype=np.int32)
        places = np.r_[rows, every], np.r_[columns, every]
        self.matrix = scipy.sparse.csc_array((np.r_[values, np.zeros(n)], places), shape=(n, n))
        self.columns = np.repeat(every, np.diff(self.matrix.indptr))
        self.diagonal = np.flatnonzero(self.matrix.indices == self.columns)

    def masked(self, free: np.ndarray, shift: np.ndarray) -> scipy.sparse.csc_array:
        """With the shift added, and the identity's rows and columns where not free."""
        M = self.matrix
        data = M.data.copy() if free.all() else M.data * (free[M.indices] & free[self.columns])
        data[self.diagonal] += np.where(free, shift, 1)
        return scipy.sparse.csc_array((data, M.indices, M.indptr), shape=M.shape)


def symmetrising_signs(matrix: Any, scale: np.ndarray) -> np.ndarray | None:
    """Signs for the rows that make the matrix symmetric, as for a program's optimality system."""

    def beyond_rounding(difference: Any) -> Any:
        entries = difference.tocoo()
        large = abs(entries.data) > 1e-14 * np.minimum(scale[entries.row], scale[entries.col])
        return scipy.sparse.csr_array(
            (large[large], (entries.row[large], entries.col[large])), entries.shape
        )

    flipped = matrix.T.tocsr()
    crossed = beyond_rounding(matrix - flipped)
    if not crossed.nnz:
        return np.ones(len(scale))
    aligned = beyond_rounding(matrix + flipped)
    sides = None if crossed.multiply(aligned).nnz else two_sides(crossed, aligned)
    return None if sides is None else np.where(sides, -1.0, 1.0)


class SparseLDL:
    """LDLᵀ of a matrix that `signs` make symmetric. The symbolic work is done once."""

    def __init__(self, pattern: Pattern, values: np.ndarray, signs: np.ndarray) -> None:
        rows, columns, _ = pattern.entries
        upper = rows <= columns
        entries = rows[upper], columns[upper], (signs[rows] * values)[upper]
        self.template, self.signs = _Template(*entries, pattern.n), signs
        self.idle: list[Any] = []

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        matrix = self.template.masked(free, self.signs * shift)
        try:
            try:
                factors = self.idle.pop()
            except IndexError:
                factors = qdldl.Solver(matrix, upper=True)
            else:
                factors.update(matrix, upper=True)
        except (RuntimeError, ValueError):  # A zero pivot.
            return lambda b: b + np.nan

        def solve(b: np.ndarray) -> np.ndarray:
            return free * factors.solve(np.where(free, self.signs * b, 0))

        # An update overwrites the factors, so they are lent out for as long as `solve` lives.
        weakref.finalize(solve, self.idle.append, factors)
        return solve


class SparseLU:
    """SuperLU on a minimum-degree order. Rows in `last` are eliminated after all others."""

    def __init__(
        self, pattern: Pattern, values: np.ndarray, last: np.ndarray | None = None
    ) -> None:
        order = pattern.derive(_minimum_degree)
        self.order = order if last is None else order[np.argsort(last[order], kind="stable")]
        self.position, (rows, columns, _) = inverse(self.order), pattern.entries
        self.template = _Template(self.position[rows], self.position[columns], values, pattern.n)

    def decompose(self, free: np.ndarray, shift: np.ndarray) -> Any:
        """SuperLU's factors, in this order; None for a singular matrix."""
        matrix = self.template.masked(free[self.order], shift[self.order]).copy()
        matrix.eliminate_zeros()
        return _superlu(matrix, permc_spec="NATURAL", panel_size=4, relax=1, **_UNPIVOTED)

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        factors = self.decompose(free, shift)
        if factors is None:
            return lambda b: b + np.nan
        return lambda b: factors.solve(np.where(free, b, 0)[self.order])[self.position]


class Checked:
    """Another factorisation, refined, and with one that pivots behind it."""

    def __init__(self, inner: Factoriser, pattern: Pattern, matrix: Any, scale: np.ndarray) -> None:
        self.inner, self.pattern, self.matrix, self.scale = inner, pattern, matrix, scale

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        size = self.scale + shift
        root = np.sqrt(np.where(size > 0, size, 1))

        def refined(solve: HostSolver, b: np.ndarray) -> tuple[np.ndarray, bool]:
            """A solution, and whether its backward error is small."""
            x, error = solve(b), np.inf
            for _ in range(4):
                defect = np.where(free, b - self.matrix @ x - shift * x, 0)
                error = np.abs(defect / root).max() / np.abs(root * x).max()
                if not 1e-14 < error < 1e-3:
                    break
                x = x + solve(defect)
            return x, bool(error <= 1e-10) or not b[free].any()

        def pivoting(threshold: float) -> HostSolver:
            memory.require(LU_BYTES * self.pattern.derive(estimate_fill).entries)
            order = self.pattern.derive(_minimum_degree) if threshold < 1 else np.arange(len(free))
            rows = order[free[order]]
            weight = scipy.sparse.diags_array(1 / root[rows])
            block = self.matrix[rows][:, rows] + scipy.sparse.diags_array(shift[rows])
            gentle = {"permc_spec": "NATURAL", **_UNPIVOTED, "diag_pivot_thresh": threshold}
            factors = _superlu((weight @ block @ weight).tocsc(), **gentle if threshold < 1 else {})

            def solve(b: np.ndarray) -> np.ndarray:
                x = np.zeros_like(b)
                x[rows] = np.nan if factors is None else factors.solve((b / root)[rows])
                return x / root

            return solve

        def ladder() -> Iterator[HostSolver]:
            yield self.inner.factor(free, shift)
            # Pivoting within the symmetric order can fill a mesh's factors in without limit. It is
            # the cheaper way only where they end in a large dense block anyway.
            if self.pattern.derive(estimate_fill).entries > self.pattern.n**2 / 100:
                yield pivoting(1e-6)
            yield pivoting(1)

        others = ladder()
        solve = next(others)

        def checked(b: np.ndarray) -> np.ndarray:
            nonlocal solve
            while True:
                x, accurate = refined(solve, b)
                if accurate or (sturdier := next(others, None)) is None:
                    return x
                solve = sturdier

        return checked


def _superlu(matrix: Any, **options: Any) -> Any:
    # With an empty row or column SuperLU can read out of bounds before it reports the fault.
    rows = np.bincount(matrix.indices, minlength=matrix.shape[0])
    if not (rows.all() and np.diff(matrix.indptr).all() and np.isfinite(matrix.data).all()):
        return None
    try:
        with _superlu_errors():
            return scipy.sparse.linalg.splu(matrix, **options)
    except RuntimeError:  # It is singular.
        return None


@contextlib.contextmanager
def _superlu_errors() -> Iterator[None]:
    """SuperLU has three ways to say that an allocation failed."""
    try:
        yield
    except (RuntimeError, SystemError) as error:
        # The size that it lacked is its error code, which can overflow into "invalid arguments".
        if isinstance(error, SystemError) or re.search("alloc|memory", str(error), re.IGNORECASE):
            raise MemoryError(str(error)) from error
        raise


def _minimum_degree(pattern: Pattern) -> np.ndarray:
    """SciPy offers the ordering only with a factorisation, so ask for one that drops everything.

    Nearly full rows would make it take quadratic time. They are left out, and come last.
    """
    degree = np.diff(pattern.graph.indptr)
    crowded = degree > 16 + 10 * pattern.n**0.5
    sparse = np.flatnonzero(~crowded)
    if not len(sparse):
        return np.arange(pattern.n)
    graph = pattern.graph[sparse][:, sparse] if crowded.any() else pattern.graph
    matrix = (scipy.sparse.diags_array(2.0 * degree[sparse] + 1) - graph).tocsc()
    options = {"drop_tol": 1e9, "fill_factor": 1, "permc_spec": "MMD_AT_PLUS_A"}
    with _superlu_errors():
        position = scipy.sparse.linalg.spilu(matrix, **options, **_UNPIVOTED).perm_c.copy()
    return np.r_[sparse[inverse(position)], np.flatnonzero(crowded)].astype(np.int32)
