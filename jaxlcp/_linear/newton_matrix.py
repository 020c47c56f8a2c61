"""Solves with the derivative of z − P(z − w), for a projection P that works by contacts."""

from typing import Any, NamedTuple

from .._operators import BlockDiagonal, Storage, solve_dense
from .._support.arrays import Array, namespace
from .host.systems import HostSystem, solver_like
from .xla.krylov import roughly_solved
from .xla.systems import DenseSystem
from .xla.unpivoted import solve_unpivoted


class NewtonMatrix(NamedTuple):
    """I − D + D(diag(weight)·A + diag(shift)), where D is the derivative of P."""

    D: BlockDiagonal
    weight: Array
    shift: Array

    def product(self, A: Storage, v: Array) -> Array:
        return v + self.D @ (self.weight * A.matvec(v) + (self.shift - 1) * v)

    def solve(self, A: Storage, b: Array, unit: Array) -> Array:
        """A singular matrix gives a non-finite or inaccurate x.

        A storage that has no factorisations gives a rough one, as measured in these units.
        """
        if not isinstance(A, HostSystem | DenseSystem):
            return unit * roughly_solved(lambda v: self.product(A, unit * v) / unit, b / unit)
        if isinstance(A, DenseSystem):
            return solve_unpivoted(self._dense(A.matrix), b)
        if A.choice is None:
            return solve_dense(self._dense(A.matrix), b)
        return solver_like(A.choice, self.sparse(A.matrix))(b)

    def sparse(self, matrix: Any) -> Any:
        """On the host, in CSR form."""
        return self.D.sparse(self.weight) @ matrix + self.D.sparse(self.shift - 1, plus=1.0)

    def _dense(self, matrix: Any) -> Array:
        identity = namespace(matrix).eye(len(matrix), dtype=matrix.dtype)
        return identity + self.D @ (self.weight[:, None] * matrix + identity * (self.shift - 1))
