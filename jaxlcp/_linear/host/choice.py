"""Which linear solver the host uses for a sparse matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._operators import Pattern
from ..amg.preconditioned import MOST_STEPS, Preconditioned
from ..system import Usage, are_few
from .condensed import Condensed
from .factorisations import NARROW, NO_OFFER, Factorisations, Offer, Rates
from .fallback import Factoriser, Fallback
from .iterative import Iterative
from .signs import symmetrising_signs
from .supernodal import Supernodal

_LONGEST = 300.0  # The most nominal seconds for one factorisation.
# Nominal seconds for each entry of the matrix: to analyse it, and for a step with a V-cycle.
_ANALYSIS, _CYCLE = 6e-7, 1e-8
# Factors that cost this many cycles, and these seconds, are worth a hierarchy to avoid.
_DEAR_CYCLES, _DEAR = 100, 10.0
# From so many rows, and so many entries of LU for each of the matrix, it is a solid or a pile.
_LARGE, _FILL_IN = 3_000, 5
_COLUMN = Rates(0, 1.6e-10, 2e-8)  # One of many solves with the same factors.
_DENSE = 2e-11  # Nominal seconds of a dense factorisation, over the cube of its size.


class Choice:
    """An operator keeps this, and with it the solvers that it has made."""

    def __init__(self, pattern: Pattern, matrix: Any) -> None:
        self.pattern = pattern
        self.matrix = matrix
        self.absolute = abs(matrix)
        self.diagonal = matrix.diagonal()
        self.scale = self.absolute @ np.ones(pattern.n)
        self._kept: dict[str | bytes, Factoriser | None] = {}
        self._rows = b""  # The last bounded rows.
        self._steps = 0  # Those taken with them.

    @functools.cached_property
    def signs(self) -> np.ndarray | None:
        return symmetrising_signs(self.matrix, self.scale)

    @property
    def is_symmetric(self) -> bool:
        return self.signs is not None and bool(np.all(self.signs > 0))

    @property
    def seconds(self) -> float:
        """The nominal cost of one factorisation; infinite if none will be started."""
        return self._offer.seconds

    def factorises_within(self, seconds: float) -> bool:
        """With its analysis. So the answer itself takes only a part of those seconds."""
        if self.pattern.band[1] > NARROW:
            seconds -= _ANALYSIS * self.matrix.nnz
        return seconds > 0 and self._factorisations.cheapest(thorough=False).seconds <= seconds

    @functools.cached_property
    def fills_in(self) -> bool:
        """Whether its factors are so much fuller than it is that an analysis is repaid at once."""
        if self.pattern.n < _LARGE:
            return False
        offer = self._factorisations.cheapest(thorough=False)
        if (analysis := offer.analysis) is None:
            return offer.seconds > _DEAR
        return 2 * analysis.fill / analysis.triangles > _FILL_IN * self.matrix.nnz

    def given(self, usage: Usage) -> Factoriser:
        """The best for one solve, and then leaner ones."""
        few = usage.bounded & are_few(usage.bounded)

        def preconditioned() -> Factoriser | None:
            # What the others hold is needed now.
            self._kept = {key: x for key, x in self._kept.items() if key == "lean"}
            return self._keeping("lean", lambda: self._preconditioned(few, MOST_STEPS))

        def leanest() -> Factoriser:
            self._kept.clear()
            return self._iterative()

        return Fallback([lambda: self._best(few, usage.steps), preconditioned, leanest])

    @property
    def _factorisations(self) -> Factorisations:
        return Factorisations(self.pattern, self.matrix, self.scale, self.signs)

    @functools.cached_property
    def _offer(self) -> Offer:
        offer = self._factorisations.cheapest()
        return offer if offer.seconds <= _LONGEST else NO_OFFER

    def _keeping(
        self, key: str | bytes, make: Callable[[], Factoriser | None]
    ) -> Factoriser | None:
        try:
            found = self._kept[key]
        except KeyError:
            found = self._kept[key] = make()
        return found

    def _best(self, few: np.ndarray, steps: int) -> Factoriser:
        """`few` marks the bounded rows if they are few, and else none."""
        found = None
        cycles = self.seconds / (_CYCLE * max(self.matrix.nnz, 1))
        if self.seconds > _DEAR and cycles > _DEAR_CYCLES:
            affordable = int(min(cycles, MOST_STEPS))
            found = self._keeping("multigrid", lambda: self._preconditioned(few, affordable))
        if found := found or self._condensed(few, steps):
            return found
        factors = self._keeping("factors", self._offer.make)
        return self._offer.guard(factors) if factors else self._iterative()

    def _preconditioned(self, few: np.ndarray, cycles: int) -> Factoriser | None:
        """None unless it solves within these cycles, with the bounded rows sprung."""
        if not np.all(self.diagonal > 0):
            return None
        solver = Preconditioned(self.matrix, self.scale, few * self.diagonal, self.is_symmetric)
        return solver if solver.converges_within(cycles) else None

    def _condensed(self, few: np.ndarray, steps: int) -> Factoriser | None:
        """Once the solves so far with these bounded rows, and this one, would have repaid it."""
        count = int(few.sum())
        analysis = self._offer.analysis
        if not (count and analysis and steps > 1 and np.all(self.diagonal > 0)):
            return None
        if (rows := few.tobytes()) != self._rows:
            self._kept.pop(self._rows, None)
            self._rows = rows
            self._steps = 0
        self._steps += steps
        cost = count * _COLUMN.seconds(0, analysis.fill, self.pattern.n)
        if cost >= self._steps * (self.seconds - _DENSE * count**3):
            return None

        def condense() -> Factoriser | None:
            whole = Supernodal(analysis, self.matrix.data, self.signs)
            return Condensed.attempt(whole, self.matrix, few)

        return self._keeping(rows, condense)

    def _iterative(self) -> Factoriser:
        return Iterative(self.matrix, self.scale, self.signs)
