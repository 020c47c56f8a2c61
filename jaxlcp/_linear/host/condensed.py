"""Static condensation: unknowns with no bounds are eliminated once, for all Newton steps."""

from typing import Any

import numpy as np

from . import memory
from .dense import Dense
from .fallback import HostSolver
from .supernodal import Supernodal

_AT_ONCE = 16  # Right-hand sides. More of them fall out of the cache.
_REGULAR = 1e-4  # The relative error of one solve. Beyond it, refinement would be too slow.


class Condensed:
    """Factorises only the Schur complement S on the bounded rows, which is small and dense.

    Springs on those rows keep the matrix regular where only the bounds hold a body in place. With
    them, S is the inverse of the bounded rows' block of the inverse. A shift of the other rows is a
    regularisation, which they do not need, and is ignored.
    """

    def __init__(self, solve: HostSolver, bounded: np.ndarray, springs: np.ndarray) -> None:
        self.solve = solve
        self.bounded = bounded
        self.rows = np.flatnonzero(bounded)
        memory.require(5 * springs.itemsize * len(self.rows) ** 2)
        compliance = np.empty((len(self.rows),) * 2)
        for first in range(0, len(self.rows), _AT_ONCE):
            loaded = self.rows[first : first + _AT_ONCE]
            forces = np.zeros((len(loaded), len(bounded)))
            forces[np.arange(len(loaded)), loaded] = 1
            compliance[:, first : first + _AT_ONCE] = solve(forces)[:, self.rows].T
        self.sprung = np.linalg.inv(compliance)
        schur = self.sprung - np.diag(springs[self.rows])
        self.schur = Dense(schur, abs(schur).sum(axis=1))

    @classmethod
    def attempt(cls, whole: Supernodal, matrix: Any, bounded: np.ndarray) -> "Condensed | None":
        """None unless the sprung matrix is regular, and its factors accurate."""
        diagonal = matrix.diagonal()
        springs = np.where(bounded, diagonal, 0)
        root = np.sqrt(diagonal)
        solve = whole.factor(np.ones_like(bounded), springs)
        x = np.random.default_rng(0).normal(size=len(root)) / root
        if not abs(root * (solve(matrix @ x + springs * x) - x)).max() < _REGULAR:
            return None
        try:
            return cls(solve, bounded, springs)
        except np.linalg.LinAlgError:
            return None

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        rows = self.rows
        reduced = self.schur.factor(free[rows], shift[rows])

        def solve(b: np.ndarray) -> np.ndarray:
            # A shifted row's b can be huge. It goes straight to S, or it would drown the rest.
            x = self.solve(np.where(self.bounded, 0, b))
            force = np.zeros_like(b)
            contact = reduced(self.sprung @ x[rows] + b[rows])
            force[rows] = self.sprung @ (contact - x[rows])
            x += self.solve(force)
            x[rows] = contact
            return x

        return solve
