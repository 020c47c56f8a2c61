"""Static condensation: unknowns with no bounds are eliminated once, for all Newton steps."""

from typing import Any

import numpy as np

from .._operators import Pattern
from .dense import Dense
from .sparse import SparseLU


class Condensed:
    """Factorises only the Schur complement S on the bounded rows, which is small and dense.

    With those rows ordered last, S is the product of the last blocks of one sparse LU. Springs on
    them keep that LU regular where only the bounds hold a body in place. A shift of the other rows
    is a regularisation, which they do not need, and is ignored.
    """

    def __init__(self, lu: SparseLU, factors: Any, springs: np.ndarray) -> None:
        self.lu, self.factors, self.springs = lu, factors, springs
        tail = slice(len(lu.order) - len(springs), None)
        self.rows = lu.order[tail]
        schur = factors.L[:, tail][tail].toarray() @ factors.U[:, tail][tail].toarray()
        self.sprung, self.schur = schur, Dense(schur - np.diag(springs))

    @classmethod
    def attempt(
        cls, pattern: Pattern, values: np.ndarray, bounded: np.ndarray, diagonal: np.ndarray
    ) -> "Condensed | None":
        """None unless the unbounded block is regular and needs no pivoting."""
        lu, springs = SparseLU(pattern, values, bounded), np.where(bounded, diagonal, 0)
        factors, unmoved = lu.decompose(np.ones(pattern.n, bool), springs), np.arange(pattern.n)
        if factors is None or np.any((factors.perm_r != unmoved) | (factors.perm_c != unmoved)):
            return None
        if not np.all(factors.U.diagonal() > 1e-11 * diagonal[lu.order]):
            return None
        return cls(lu, factors, springs[lu.order][-int(bounded.sum()) :])

    def factor(self, free: np.ndarray, shift: np.ndarray) -> Any:
        reduced, size = self.schur.factor(free[self.rows], shift[self.rows]), len(self.rows)
        # A shifted row's b can be huge. It goes straight to S, or it would drown the rest.
        inner = np.ones(len(free), bool)
        inner[self.rows] = False

        def solve(b: np.ndarray) -> np.ndarray:
            y = self.factors.solve(np.where(inner, b, 0)[self.lu.order])
            contact = reduced(self.sprung @ y[-size:] + b[self.rows])
            force = np.zeros_like(b)
            force[-size:] = self.sprung @ (contact - y[-size:])
            y += self.factors.solve(force)
            y[-size:] = contact
            return y[self.lu.position]

        return solve
