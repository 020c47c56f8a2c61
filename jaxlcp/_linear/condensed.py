"""Static condensation: unknowns with no bounds are eliminated once, for all Newton steps."""

from typing import Any, NamedTuple

import numpy as np

from .._operators import Pattern
from .dense import Dense
from .fallback import HostSolver
from .sparse import SparseLU
from .threads import Kept


class _Elimination(NamedTuple):
    factors: Any
    schur: np.ndarray


class Condensed:
    """Factorises only the Schur complement S on the bounded rows, which is small and dense.

    With those rows ordered last, S is the product of the last blocks of one sparse LU. Springs on
    them keep that LU regular where only the bounds hold a body in place. A shift of the other rows
    is a regularisation, which they do not need, and is ignored.
    """

    def __init__(self, lu: SparseLU, kept: Kept, springs: np.ndarray) -> None:
        self.lu, self.kept, self.sprung = lu, kept, kept.value.schur
        self.rows = lu.order[len(lu.order) - len(self.sprung) :]
        schur = self.sprung - np.diag(springs[self.rows])
        self.schur = Dense(schur, abs(schur).sum(axis=1))

    @classmethod
    def attempt(
        cls, pattern: Pattern, values: np.ndarray, bounded: np.ndarray, diagonal: np.ndarray
    ) -> "Condensed | None":
        """None unless the unbounded block is regular and needs no pivoting."""
        lu, springs = SparseLU(pattern, values, bounded), np.where(bounded, diagonal, 0)

        def eliminate() -> _Elimination | None:
            factors, unmoved = lu.decompose(np.ones(pattern.n, bool), springs), np.arange(pattern.n)
            if factors is None or np.any((factors.perm_r != unmoved) | (factors.perm_c != unmoved)):
                return None
            if not np.all(factors.U.diagonal() > 1e-11 * diagonal[lu.order]):
                return None
            tail = slice(pattern.n - int(bounded.sum()), None)
            L, U = (part[:, tail][tail].toarray() for part in (factors.L, factors.U))
            return _Elimination(factors, L @ U)

        kept = Kept(eliminate)
        return None if kept.value is None else cls(lu, kept, springs)

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        reduced, size = self.schur.factor(free[self.rows], shift[self.rows]), len(self.rows)
        # A shifted row's b can be huge. It goes straight to S, or it would drown the rest.
        inner = np.ones(len(free), bool)
        inner[self.rows] = False

        def solve(b: np.ndarray) -> np.ndarray:
            y = self.kept.value.factors.solve(np.where(inner, b, 0)[self.lu.order])
            contact = reduced(self.sprung @ y[-size:] + b[self.rows])
            force = np.zeros_like(b)
            force[-size:] = self.sprung @ (contact - y[-size:])
            y += self.kept.value.factors.solve(force)
            y[-size:] = contact
            return y[self.lu.position]

        return solve
