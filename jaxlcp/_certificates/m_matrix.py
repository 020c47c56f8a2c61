"""M-matrix tests and spectral radii that err on the safe side of rounding.

All rest on one fact: P − Q, with P positive diagonal and Q ≥ 0, is a nonsingular M-matrix just if
some v > 0 has Pv > Qv. A linear solve only proposes v; the proof is that inequality, whose sides
are sums of non-negative terms and so have a small relative error.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_PRECISION = 1e-7  # The relative width at which bisection stops.


def slack(Q: Any) -> float:
    """A bound on the relative error of Qv, with room for the roundings that formed Q."""
    return (int(np.diff(Q.indptr).max(initial=0)) + 32) * float(np.finfo(float).eps)


def witness(P: np.ndarray, Q: Any) -> np.ndarray | None:
    """A v > 0 with Pv > Qv, or None if none was found."""

    def proves(v: np.ndarray) -> bool:
        in_range = np.all((v > 1e-280) & (v < 1e280))
        return bool(in_range and np.all(v > (1 + slack(Q)) * (J @ v)))

    J = scipy.sparse.csr_array(scipy.sparse.diags_array(1 / P) @ Q)
    v = np.ones(len(P))
    if proves(v):
        return v
    try:
        # An M-matrix needs no pivoting, and without it even tiny entries of v are accurate.
        factors = scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(scipy.sparse.eye_array(len(P)) - J),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # Exactly singular.
        return None
    for _ in range(8):  # Inverse iteration evens out the margins, relative to v.
        v = factors.solve(v)
        if not np.all((v > 0) & np.isfinite(v)):
            return None
        v /= math.sqrt(v.max()) * math.sqrt(v.min())
        if proves(v):
            return v
    return None


def radius(P: np.ndarray, L: Any, N: Any) -> tuple[float, np.ndarray]:
    """An upper bound on ρ((P − L)⁻¹N), and the vector that proves it.

    P is a positive diagonal, L ≥ 0 is strictly lower triangular, and N ≥ 0. The radius is below t
    just if P − L − N/t is a nonsingular M-matrix, so t is found by bisection.
    """
    v = np.ones(len(P))
    if not N.count_nonzero():
        return 0.0, v
    low = 0.0
    high = math.inf
    t = 1.0
    while low < high * (1 - _PRECISION) and 1e-6 < t < 1e6:
        found = witness(P, scipy.sparse.csr_array(L + N / t))
        if found is None:
            low = t
        else:
            high = t
            v = found
        t = 2 * low if math.isinf(high) else (low + high) / 2
    return high, v
