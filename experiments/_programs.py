"""A symmetric LCP, or a program's optimality system, given to the QP solvers PIQP and Clarabel."""

from typing import Any

import clarabel
import numpy as np
import piqp
import scipy.sparse


def _program(A: Any, q: Any, lower: Any, upper: Any, k: int) -> tuple[Any, ...]:
    """P, c, the bounds of x, and low ≤ Gx ≤ high. x is the first k unknowns."""
    low = np.where(upper[k:] > 0, -q[k:], -np.inf)
    high = np.where(lower[k:] < 0, -q[k:], np.inf)
    return A[:k, :k], q[:k], lower[:k], upper[:k], A[k:, :k], low, high


def by_piqp(*problem: Any) -> np.ndarray:
    P, c, x_low, x_high, G, low, high = _program(*problem)
    equal = low == high
    matrix = scipy.sparse.csc_matrix
    solver: Any = piqp.SparseSolver()
    equations = matrix(G[equal]), low[equal]
    solver.setup(
        matrix(P), c, *equations, matrix(G[~equal]), low[~equal], high[~equal], x_low, x_high
    )
    solver.solve()
    return np.array(solver.result.x)


def by_clarabel(*problem: Any) -> np.ndarray:
    P, c, x_low, x_high, G, low, high = _program(*problem)
    G: Any = scipy.sparse.vstack([scipy.sparse.eye_array(len(c)), G], "csr")
    low, high = np.r_[x_low, low], np.r_[x_high, high]
    equal = low == high
    below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    rows = scipy.sparse.csc_matrix(scipy.sparse.vstack([G[equal], -G[below], G[above]]))
    library: Any = clarabel
    cones = [library.ZeroConeT(equal.sum()), library.NonnegativeConeT(below.sum() + above.sum())]
    settings = library.DefaultSettings()
    limits = np.r_[low[equal], -low[below], high[above]]
    settings.verbose = False
    upper_part = scipy.sparse.csc_matrix(scipy.sparse.triu(P))
    return np.array(library.DefaultSolver(upper_part, c, rows, limits, cones, settings).solve().x)
