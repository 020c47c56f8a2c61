"""What the plan may ask about a matrix. Each answer is computed when it is first asked for."""

import functools

import numpy as np
import scipy.sparse.linalg

from ..._linear import NARROW, choose, coarsening_of
from ..._operators import Operator, SparseOperator, can_coarsen
from ..._support.arrays import is_readable

DENSE_LIMIT = 10_000
"""The largest dense matrix that is factorised."""

DENSIFY_LIMIT = 1_024
"""The largest sparse matrix that is ever made dense."""

ALWAYS_DENSE = 256
"""Up to here, a few dense factorisations beat all else, whatever the pattern."""

DENSITY = 32
"""With one entry in so many stored, sparse factors would be nearly full."""

MESH = 5_000
"""Below this size, building levels costs more than the sweeps that they save."""

HOST_ROW = 3e-7
"""The nominal seconds for each row that a Newton step on the host takes beside its factors."""

# Off-diagonal sums over the diagonal. Sweeps gain a digit in a hundred up to the first, are slow
# from the second on, and beyond the third the matrix is no diffusion.
_DOMINANT, _BARELY_DOMINANT, _NEARLY_DOMINANT = 0.98, 0.997, 1.5
_FEW_STEPS = 30  # Three digits in this many Krylov steps mean a condition of a few hundred.
_NEARLY_M = 0.05  # The share of those sums that may come from positive entries.


class Traits:
    """The answers are about the values of A, or if those are traced, about the prepared ones.

    Those are only a `hint`, since they may be placeholders. With neither, the answers are those
    that rule out the least.
    """

    def __init__(self, A: Operator) -> None:
        self.A = A
        self.n = A.shape[0]
        self.sparse = isinstance(A, SparseOperator)

    @functools.cached_property
    def sample(self) -> Operator | None:
        """The operator with the values that the answers are about."""
        return self.A if is_readable(self.A) else self.A._prepared()

    @property
    def hinted(self) -> bool:
        return self.sample is not None and self.sample is not self.A

    @property
    def goes_dense(self) -> bool:
        n = self.n
        if not self.sparse:
            return n <= DENSE_LIMIT and self.A._has_entries
        return n <= ALWAYS_DENSE or (n <= DENSIFY_LIMIT and n * n <= DENSITY * self.A._entries)

    @property
    def is_symmetric(self) -> bool:
        """As far as two products can tell. Not for a sparse matrix."""
        return self.sample is not None and self.sample._seems_symmetric()

    @property
    def has_levels(self) -> bool:
        """It was prepared for `Multigrid`."""
        return self.sparse and self.A._sparse()._coarsening is not None

    def with_levels(self) -> Operator:
        """The matrix, with the levels of the prepared values if it cannot build its own."""
        if self.has_levels or not (self.hinted and self.sample):
            return self.A
        return self.A._replace(_coarsening=coarsening_of(self.sample))

    @property
    def bandwidth(self) -> int:
        return self.A._sparse()._pattern.band[1]

    @property
    def is_narrow(self) -> bool:
        return self.bandwidth <= NARROW

    @property
    def factor_seconds(self) -> float:
        """The nominal cost of one factorisation on the host; infinite if it would not fit."""
        return self.sample._sparse()._derive(choose).seconds if self.sample else 0.0

    def factorises_within(self, seconds: float) -> bool:
        """Whether a first factorisation is so cheap. A large matrix is not analysed to find out."""
        return not self.sample or self.sample._sparse()._derive(choose).factorises_within(seconds)

    @property
    def fills_in(self) -> bool:
        return self.sample is not None and self.sample._sparse()._derive(choose).fills_in

    @property
    def nonzeros(self) -> int:
        """For concrete values."""
        return int(np.count_nonzero(np.asarray(self.A.values)))

    @property
    def stores_diagonal(self) -> bool:
        rows, columns, _ = self.A._sparse()._pattern.entries
        return np.count_nonzero(rows == columns) == self.n

    @property
    def has_positive_diagonal(self) -> bool:
        least = self.sample and self.sample._least_diagonal()
        return least[0] > 0 if least else self.stores_diagonal

    @property
    def spread(self) -> float:
        """At most 1 for a diagonally dominant matrix."""
        return self.sample._derive(_row_sums)[0] if self.sample else 0.0

    @property
    def is_dominant(self) -> bool:
        return self.spread <= _DOMINANT

    @property
    def is_easy(self) -> bool:
        """Well conditioned: strongly dominant, or else a few Krylov steps get far."""
        return self.is_dominant or self.yields_to_krylov(_FEW_STEPS)

    def yields_to_krylov(self, steps: int) -> bool:
        return self.sample is None or self.sample._derive(_yields_to_krylov, steps)

    @property
    def is_diffusion(self) -> bool:
        """Nearly an M-matrix, and barely dominant: sweeps converge, but slowly."""
        if not (self.sample and self.has_positive_diagonal):
            return False
        largest, median, positive = self.sample._derive(_row_sums)
        return largest <= _NEARLY_DOMINANT and median > _BARELY_DOMINANT and positive <= _NEARLY_M

    @property
    def may_suit_multigrid(self) -> bool:
        """A band as wide as the matrix means that there is no mesh, and nothing to coarsen."""
        if not (self.sparse and self.n >= MESH and NARROW < self.bandwidth <= self.n / 8):
            return False
        return self.is_diffusion and can_coarsen()


def _row_sums(A: Operator) -> tuple[float, float, float]:
    """Of the off-diagonal sums over the diagonal: the largest, the median, the mean part ≥ 0."""
    choice = A._sparse()._derive(choose)
    with np.errstate(all="ignore"):
        spread = choice.scale / choice.diagonal - 1
        net = choice.matrix @ np.ones(A.shape[0]) / choice.diagonal - 1
        return float(spread.max()), float(np.median(spread)), float(np.mean(spread + net) / 2)


def _yields_to_krylov(A: Operator, steps: int) -> bool:
    matrix = A._on_host()
    b = np.random.default_rng(0).random(A.shape[0])
    with np.errstate(all="ignore"):
        scaled = scipy.sparse.diags_array(1 / matrix.diagonal()) @ matrix
        return scipy.sparse.linalg.bicgstab(scaled, b, rtol=1e-3, maxiter=steps)[1] == 0
