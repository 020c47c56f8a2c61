"""A check on factorisations that keep a fixed order, and what follows if one fails it."""

from typing import Any, NamedTuple

import numpy as np

from ..._support.norms import norm
from .fallback import Factoriser, HostSolver, singular

# Backward errors: one that ends refinement, one that passes, and one that is better than nothing.
_SOUGHT, _PASSED, _USABLE = 1e-12, 1e-10, 1e-7
_HOPELESS = 1e-3  # From this one on, the factors are too far off for refinement.
_CORRECTIONS = 6
# Lifts of the diagonal, as shares of a row's norm. The first raises a semidefinite matrix above its
# rounding. A row with no diagonal needs more: √ε leaves the most accurate factors, and the smaller
# one less for refinement to undo.
_LIFT, _WEAK_LIFTS = 1e-12, (1.5e-8, 1e-10)

_Attempt = tuple[Factoriser, np.ndarray | float]


class Checked:
    """Refines each solve. If that fails, it lifts the diagonal, and at last it pivots.

    A fixed order is stable for a definite matrix or an H-matrix, but can meet pivots near 0 in a
    singular one or in a program's system. A small lift prevents that, and refinement removes its
    effect. Pivoting can cost a hundred times as much, and is left out if `pivoting` is None.

    A method's next matrix is much like its last. So a lift that has served well is tried first.
    """

    def __init__(
        self, inner: Factoriser, pivoting: Factoriser | None, matrix: Any, scale: np.ndarray
    ) -> None:
        self.matrix = matrix
        self.scale = scale
        weak = abs(matrix.diagonal()) <= _WEAK_LIFTS[0] * scale
        shares = _WEAK_LIFTS if weak.any() else (_LIFT,)
        lifts = [0.0, *(np.where(weak, share, _LIFT) * scale for share in shares)]
        self.fixed: list[_Attempt] = [(inner, lift) for lift in lifts]
        self.last: list[_Attempt] = [(pivoting, 0.0)] if pivoting else []
        self.first = self.fixed[0]

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        size = self.scale + shift
        root = np.sqrt(np.where(size > 0, size, 1))
        block = _Block(self.matrix, shift, root, free / root)
        attempts = sorted(self.fixed, key=lambda attempt: attempt is not self.first) + self.last
        solve = None

        def checked(b: np.ndarray) -> np.ndarray:
            nonlocal solve
            while True:
                factoriser, lift = attempts[0]
                solve = solve or factoriser.factor(free, shift + lift)
                x, error = block.refined(solve, b)
                self.first = attempts[0] if error <= _SOUGHT else self.fixed[0]
                if error <= _PASSED or len(attempts) == 1:
                    return x if error <= _USABLE else singular(b)
                solve = None
                del attempts[0]

        return checked


class _Block(NamedTuple):
    """The system in balanced units: `root` scales the unknowns, and `weight` the free rows."""

    matrix: Any
    shift: np.ndarray
    root: np.ndarray
    weight: np.ndarray

    def refined(self, solve: HostSolver, b: np.ndarray) -> tuple[np.ndarray, float]:
        """A solution and its backward error. The corrections are combined to the least residual."""
        x = solve(b)
        target = self.weight * b
        before = np.inf
        earlier = []
        while True:
            defect = target - self._product(x)
            error = (peak := abs(defect).max()) and peak / abs(self.root * x).max()
            if not _SOUGHT < error < min(before / 2, _HOPELESS) or len(earlier) == _CORRECTIONS:
                return x, error
            effect = self._product(step := solve(self.root * defect))
            for old_step, old_effect in earlier:
                share = old_effect @ effect
                step = step - share * old_step
                effect = effect - share * old_effect
            length = norm(effect)
            earlier.append((step := step / length, effect := effect / length))
            x = x + (effect @ defect) * step
            before = error

    def _product(self, x: np.ndarray) -> np.ndarray:
        return self.weight * (self.matrix @ x + self.shift * x)
