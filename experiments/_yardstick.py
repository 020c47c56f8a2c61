"""The yardstick: what a user might write on SciPy in an afternoon.

Mehrotra's method on an equilibrated matrix, with SuperLU in a symmetric order and no pivoting, and
then a solve on the active set. It takes lower and upper bounds.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_diagonal = scipy.sparse.diags_array


def solve(A: Any, q: np.ndarray, lower: Any = 0.0, upper: Any = np.inf) -> np.ndarray:
    A, units = _equilibrated(scipy.sparse.csr_array(A))
    lower = lower / units
    upper = upper / units
    q = q * units

    def error(z: np.ndarray) -> float:
        return np.abs(np.clip(A @ z + q, z - upper, z - lower)).max()

    z = np.clip(0, lower, upper)
    if not (size := error(z)):
        return units * z
    lower = lower / size
    upper = upper / size
    q = q / size
    z, held = _follow_path(A, q, lower, upper, error)
    exact = np.where(np.isnan(held), z, held)
    free = np.isnan(held)
    if free.any():
        shift = 1e-14 if A.diagonal().min() > 0 else 1e-8
        inverse = _factor(A[free][:, free] + _diagonal(np.full(free.sum(), shift)))
        for _ in range(4):
            exact[free] -= inverse((A @ exact + q)[free])
    return size * units * min(z, np.clip(exact, lower, upper), key=error)


def _equilibrated(A: Any) -> tuple[Any, np.ndarray]:
    units = np.ones(A.shape[0])
    for _ in range(8):
        peaks = abs(A).maximum(abs(A.T)).max(axis=1).toarray().ravel()
        step = 1 / np.sqrt(np.where(peaks, peaks, 1))
        A = _diagonal(step) @ A @ _diagonal(step)
        units = units * step
    return A.tocsr(), units


def _factor(K: Any) -> Any:
    try:
        options: Any = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return scipy.sparse.linalg.splu(K.tocsc(), "MMD_AT_PLUS_A", **options).solve
    except RuntimeError:
        return lambda b: b * np.nan


def _follow_path(A: Any, q: Any, lower: Any, upper: Any, error: Any) -> tuple[Any, Any]:
    """The best iterate, and the bound that holds each of its entries, or NaN. Bounds are Gz ≥ h."""
    n = len(q)
    moves = lower < upper
    sides = np.flatnonzero(np.isfinite(np.r_[lower, upper]) & np.tile(moves, 2))
    both: Any = scipy.sparse.vstack([_diagonal(np.ones(n)), _diagonal(-np.ones(n))], "csr")
    G = both[sides]
    h = np.r_[lower, -upper][sides]
    z = np.clip(0, lower, upper)
    M = _diagonal(1.0 * moves) @ A @ _diagonal(1.0 * moves) + _diagonal(1.0 * ~moves)
    s = np.maximum(G @ z - h, 1)
    y = 1 / s
    best = z, s < 0
    least = np.inf
    idle = 0
    for _ in range(150):
        found = error(inside := np.clip(z, lower, upper))
        idle = idle + 1
        if found < least:
            best = inside, s < y
            least = found
            idle = 0
        if not found > 1e-11 or idle > (40 if least > 1e-6 else 3):
            break
        mu = s @ y / max(len(s), 1)
        K = M + _diagonal(abs(G.T) @ (y / s))
        inverse = _factor(K + _diagonal(np.full(n, np.clip(1e-6 * mu, 1e-13, 1e-9))))
        target = np.zeros_like(s)
        gap = G @ z - h - s
        for corrector in (False, True):
            b = moves * (G.T @ ((target - y * gap) / s) - A @ z - q)
            dz = inverse(b)
            dz += inverse(b - K @ dz)
            ds = G @ dz + gap
            dy = (target - y * ds) / s - y
            length = 0.995 / np.max(np.r_[-ds / s, -dy / y], initial=0.995)
            if corrector:
                z = z + length * dz
                s = s + length * ds
                y = y + length * dy
            elif len(s):
                fall = min((s + length * ds) @ (y + length * dy) / (s @ y), 1)
                target = fall**3 * mu - min(10 * length, 1) * ds * dy
    held = np.where(moves, np.nan, lower)
    held[sides[best[1]] % n] = np.r_[lower, upper][sides[best[1]]]
    return best[0], held
