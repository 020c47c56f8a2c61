"""What happens when a factorisation runs out of memory after all."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

HostSolver = Callable[[np.ndarray], np.ndarray]


def singular(b: np.ndarray) -> np.ndarray:
    """The solver of a factorisation that has failed."""
    return b + np.nan


class Factoriser(Protocol):
    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        """As `System.solver`, for at least one free row. It or its result may raise MemoryError."""
        ...


class Fallback:
    """The first of several ever leaner factorisers that has not run out of memory.

    Each is made when it is first needed, and is skipped if its maker gives None. If the last one
    runs out too, the error passes on.
    """

    def __init__(self, makers: Sequence[Callable[[], Factoriser | None]]) -> None:
        self.makers = makers
        self.current: Factoriser | None = None

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        solve = None

        def with_fallback(b: np.ndarray) -> np.ndarray:
            nonlocal solve
            while True:
                try:
                    self.current = self.current or self.makers[0]()
                    if self.current:
                        solve = solve or self.current.factor(free, shift)
                        return solve(b)
                except MemoryError:
                    if len(self.makers) == 1:
                        raise
                solve = None
                self.current = None
                self.makers = self.makers[1:]

        return with_fallback
