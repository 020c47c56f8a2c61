"""The factorisations of a sparse matrix, and what each would cost.

Costs are nominal seconds, for a factorisation and the few solves that go with it. They come from
the exact counts of a symbolic analysis, and only their ratios decide anything.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._operators import Pattern
from . import memory
from .band import Band
from .checked import Checked
from .fallback import Factoriser
from .simplicial import SIMPLICIAL_BYTES, Simplicial
from .superlu import PIVOTING_BYTES, SuperLU
from .supernodal import Analysis, Supernodal, by_best_order, by_minimum_degree, is_available

NARROW = 16
"""A band this narrow is factorised in the time of a few dozen sweeps, and needs no analysis."""

_PIVOTED = 1e10  # The most operations, in a fixed order, of a matrix that pivoting gets through.
_PLANE_MESH = 5  # The operations for one, over the 1.5th power of its entries.


class Rates(NamedTuple):
    """Nominal seconds for an operation, for an entry of the factors, and for a row."""

    operation: float
    entry: float
    row: float

    def seconds(self, operations: float, fill: float, n: int) -> float:
        return self.operation * operations + self.entry * fill + self.row * n


_BAND, _SIMPLICIAL = Rates(1e-10, 5e-9, 0), Rates(2.5e-10, 3e-9, 1e-8)
_SUPERNODAL, _SUPERLU = Rates(2.5e-11, 1e-8, 1e-6), Rates(1e-9, 3e-8, 1e-6)


class Offer(NamedTuple):
    """A factorisation and its cost.

    Attributes:
        make: What it gives can serve every solve with the matrix.
        guard: Adds the check that this needs, if any. That remembers, and so serves one solve.
        analysis: It is there if the factorisation is supernodal, or could have been.
    """

    seconds: float
    make: Callable[[], Factoriser | None]
    guard: Callable[[Factoriser], Factoriser] = lambda factoriser: factoriser
    analysis: Analysis | None = None


NO_OFFER = Offer(math.inf, lambda: None)


class Factorisations(NamedTuple):
    """`scale` holds the norms of the rows, and `signs` make the matrix symmetric if any do."""

    pattern: Pattern
    matrix: Any
    scale: np.ndarray
    signs: np.ndarray | None

    def cheapest(self, thorough: bool = True) -> Offer:
        """Of those that fit in memory. Only a `thorough` search tries nested dissection."""
        if self.pattern.band[1] <= NARROW:
            return self._narrow()
        if not is_available():
            return self._unanalysed()
        order = by_best_order if thorough else by_minimum_degree
        try:
            analysis = self.pattern.derive(order, self.signs is not None)
        except MemoryError:
            return NO_OFFER
        if not (memory.fits(self.scale.itemsize * analysis.fill) and memory.fits(analysis.bytes)):
            return NO_OFFER
        counts = analysis.operations, analysis.fill, self.pattern.n
        guard = self._guard(self._superlu(*counts[:2]))
        supernodal = functools.partial(Supernodal, analysis, self.matrix.data, self.signs)
        offers = (
            Offer(_SUPERNODAL.seconds(*counts), supernodal, guard),
            self._simplicial(*counts)._replace(guard=guard),
        )
        return min(offers, key=lambda offer: offer.seconds)._replace(analysis=analysis)

    def _narrow(self) -> Offer:
        n = self.pattern.n
        width = self.pattern.band[1] + 1
        band = self._band()
        if self.signs is None or width <= 2:
            return band
        return self._simplicial(n * width**2, n * width, n)._replace(guard=self._guard(band))

    def _band(self) -> Offer:
        n = self.pattern.n
        width = self.pattern.band[1] + 1
        if not memory.fits(self.scale.itemsize * (fill := 3 * n * width)):
            return NO_OFFER
        seconds = _BAND.seconds(n * width**2, fill, n)
        return Offer(seconds, lambda: Band(self.pattern, self.matrix.data))

    def _unanalysed(self) -> Offer:
        """With no rslab, the matrix is taken for a plane mesh, unless its band costs less."""
        n = self.pattern.n
        operations = _PLANE_MESH * self.matrix.nnz**1.5
        if n * self.pattern.band[1] ** 2 <= operations:
            return self._band()
        fill = math.sqrt(n * operations) / 2
        if self.signs is not None:
            guard = self._guard(self._superlu(operations, fill))
            return self._simplicial(operations, fill, n)._replace(guard=guard)
        seconds = _SUPERLU.seconds(operations, fill, n)
        return Offer(seconds, lambda: SuperLU(self.matrix, self.scale, fill))

    def _simplicial(self, operations: float, fill: float, n: int) -> Offer:
        if self.signs is None or not memory.fits(SIMPLICIAL_BYTES * fill):
            return NO_OFFER
        make = functools.partial(Simplicial, self.pattern, self.matrix.data, self.signs, fill)
        return Offer(_SIMPLICIAL.seconds(operations, fill, n), make)

    def _superlu(self, operations: float, fill: float) -> Offer:
        if operations > _PIVOTED or not memory.fits(PIVOTING_BYTES * fill):
            return NO_OFFER
        seconds = _SUPERLU.seconds(operations, fill, self.pattern.n)
        return Offer(seconds, lambda: SuperLU(self.matrix, self.scale, fill))

    def _guard(self, pivoting: Offer) -> Callable[[Factoriser], Factoriser]:
        return lambda inner: Checked(inner, pivoting.make(), self.matrix, self.scale)
