"""Solves with the derivative of z − P(z − w), for a projection P that works by contacts."""

from typing import Any, NamedTuple

from .._operators import BlockDiagonal, Storage, solve_dense
from .._support.arrays import Array, namespace
from .host.systems import HostSystem, solver_like
from .xla.krylov import roughly_solved
from .xla.systems import DenseSystem
from .xla.unpivoted import solve_unpivoted


class NewtonMatrix(NamedTuple):
    """I − D + D(diag(rows)·A·diag(columns) + diag(shift)), where D is the derivative of P."""

    D: BlockDiagonal
    rows: Array
    columns: Array
    shift: Array

    def product(self, A: Storage, v: Array) -> Array:
        return v + self.D @ (self.rows * A.matvec(self.columns * v) + (self.shift - 1) * v)

    def solve(self, A: Storage, b: Array) -> Array:
        """x is rough if the storage has no factorisations, and anything if this is singular."""
        if not isinstance(A, HostSystem | DenseSystem):
            return roughly_solved(lambda v: self.product(A, v), b)
        if isinstance(A, DenseSystem):
            return solve_unpivoted(self._dense(A.matrix), b)
        if A.choice is None:
            return solve_dense(self._dense(A.matrix), b)
        return solver_like(A.choice, self.sparse(A.matrix))(b)

    def sparse(self, matrix: Any) -> Any:
        """On the host, in CSR form."""
        scaled = self.D.sparse(self.rows) @ matrix
        scaled.data *= self.columns[scaled.indices]
        return scaled + self.D.sparse(self.shift - 1, plus=1.0)

    def _dense(self, matrix: Any) -> Array:
        identity = namespace(matrix).eye(len(matrix), dtype=matrix.dtype)
        scaled = self.rows[:, None] * matrix * self.columns
        return identity + self.D @ (scaled + identity * (self.shift - 1))
