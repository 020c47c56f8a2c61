"""Krylov solves with an algebraic-multigrid preconditioner, for a matrix too large to factorise.

Multigrid for elasticity needs the rigid motions. Libraries take them from the mesh's coordinates,
which we do not have. So they are found as the matrix's lowest modes, by the bootstrap of Brandt and
others: each hierarchy improves the modes, and those give a better hierarchy.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ..._operators import depends_on_none
from ..host.fallback import HostSolver, singular
from ..host.signs import symmetrising_signs
from .aggregation import Level, aggregates, levels, spectral_bound
from .v_cycle import VCycle

MOST_STEPS = 1_000
"""Of one solve. A solid takes a few dozen, and a nearly incompressible one hundreds."""

_TOLERANCE = 1e-9  # Of the residual. Callers refine where they need more.
_VECTORS = 12  # Twice the rigid motions, so that each aggregate finds all of those among them.
_FIRST_DEGREE = 12  # Of the polynomial that turns noise into the first modes.
_ROUNDS, _IMPROVEMENTS = 5, 3  # The most hierarchies, and the steps on the modes between two.
_QUICK = 40  # With so few steps for a solve, another hierarchy would not pay.
_GRACE = 8  # A block that takes this many times the steps of the trial is singular.
_NULL = 1e-12  # An eigenvalue, over the diagonal, that is as good as 0.


class Preconditioned:
    """Conjugate gradients for a symmetric matrix, and else BiCGSTAB. The diagonal is positive.

    The hierarchy is built once, and tried on A + diag(springs), lifted a little in case a body can
    slide freely.
    """

    def __init__(self, whole: Any, scale: np.ndarray, springs: np.ndarray, symmetric: bool) -> None:
        matrix, self.known, self.links = _without_known_columns(whole)
        self.matrix = matrix
        self.symmetric = symmetric
        if self.links.nnz:  # Without them it may have become symmetric.
            signs = symmetrising_signs(matrix, scale)
            self.symmetric = signs is not None and np.all(signs > 0)
        self.springs = springs + _NULL * matrix.diagonal()
        self.limit = MOST_STEPS
        self._sufficient = math.inf  # The steps within which a trial has converged.
        self.levels = [fine := Level(matrix, spectral_bound(matrix))]
        if self.converges_within(_QUICK) or not (labels := aggregates(matrix)):
            return
        noise = np.random.default_rng(0).normal(size=(len(springs), _VECTORS))
        noise /= np.sqrt(matrix.diagonal())[:, None]
        smooth = self._plain_cycle().smoothers[0]
        modes = noise - smooth(matrix @ noise, _FIRST_DEGREE, _FIRST_DEGREE**2 / 6)
        modes, energies = _ritz(matrix, modes)
        for left in reversed(range(_ROUNDS)):
            if not energies[0] > -_NULL:  # It is indefinite.
                return
            self.levels = [fine]  # The last ones make room.
            self.levels = levels(fine, labels, modes / np.sqrt(np.maximum(energies, _NULL)))
            if not left or self.converges_within(_QUICK):
                return
            modes, energies = self._improved(modes, energies)

    def converges_within(self, steps: int) -> bool:
        if steps >= self._sufficient:
            return True
        load = np.random.default_rng(0).normal(size=len(self.springs))
        solve = self._solver(np.ones(len(load), bool), self.springs, steps)
        if converged := np.isfinite(solve(load * np.sqrt(self.matrix.diagonal()))).all():
            self.limit = min(self.limit, _GRACE * steps)
            self._sufficient = steps
        return bool(converged)

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        solve = self._solver(free & ~self.known, shift, self.limit)
        gain = (free & self.known) / (self.matrix.diagonal() + shift)
        return lambda b: gain * b + solve(b - self.links @ (gain * b))

    def _solver(self, free: np.ndarray, shift: np.ndarray, steps: int) -> HostSolver:
        cycle = VCycle(self.levels, free, shift)
        krylov = scipy.sparse.linalg
        root = np.sqrt(self.matrix.diagonal() + shift)[:, None]
        product = cycle.smoothers[0].product
        linear: Any = krylov.LinearOperator
        shape: Any = (len(free),) * 2
        block = linear(shape, lambda y: product(y[:, None] / root) / root, dtype=float)
        inverse = linear(shape, lambda r: cycle(r[:, None] * root) * root, dtype=float)
        method = krylov.cg if self.symmetric else krylov.bicgstab

        def solve(b: np.ndarray) -> np.ndarray:
            c = np.where(free, b, 0) / root[:, 0]
            if not 0 < (unit := scipy.linalg.norm(c, check_finite=False)) < np.inf:
                return 0 * c
            y, failed = method(block, c / unit, rtol=_TOLERANCE, maxiter=steps, M=inverse)
            return singular(b) if failed else unit * y / root[:, 0]

        return solve

    def _plain_cycle(self) -> VCycle:
        return VCycle(self.levels, np.ones(len(self.springs), bool), 0 * self.springs)

    def _improved(self, modes: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps of preconditioned steepest descent on the Rayleigh quotients."""
        A = self.matrix
        cycle = self._plain_cycle()
        for _ in range(_IMPROVEMENTS):
            residuals = A @ modes - A.diagonal()[:, None] * modes * energies
            modes, energies = _ritz(A, np.c_[modes, cycle(residuals)])
        return modes, energies


def _without_known_columns(A: Any) -> tuple[Any, np.ndarray, Any]:
    """A less the links to rows that depend on no others; which those are; and the links.

    Such a row prescribes a boundary value. Its column would spoil the symmetry of the rest.
    """
    diagonal = scipy.sparse.diags_array
    known = depends_on_none(A)
    links = (diagonal(1.0 * ~known) @ (A @ diagonal(1.0 * known))).tocsr()
    return A - links if links.nnz else A, known, links


def _ritz(A: Any, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest modes of A over its diagonal in this span, and their eigenvalues."""
    if not np.isfinite(vectors).all():
        return vectors[:, :_VECTORS], np.full(_VECTORS, np.nan)
    root = np.sqrt(A.diagonal())[:, None]
    basis = scipy.linalg.qr(root * vectors, mode="economic", overwrite_a=True)[0] / root
    projected = basis.T @ (A @ basis)
    energies, mixtures = np.linalg.eigh((projected + projected.T) / 2)
    return basis @ mixtures[:, :_VECTORS], energies[:_VECTORS]
