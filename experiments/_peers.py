"""The sparse solvers that jaxlcp is compared with. Each stops at ‖min(z, Az + q)‖₂ ≤ ATOL.

Each is built by a function that does the set-up, and returns the solve that is timed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
import piqp
import scipy.sparse
import scipy.sparse.linalg

ATOL = 1e-5


class Answer(NamedTuple):
    z: np.ndarray
    iterations: int


def residual(A: Any, q: np.ndarray, z: Any) -> float:
    z = np.asarray(z)
    return float(np.linalg.norm(np.minimum(z, A @ z + q)))


def _arrays(A: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR with unsigned indices, which spare Numba its test for negative ones."""
    A = scipy.sparse.csr_array(A)
    return A.indptr.astype(np.uint32), A.indices.astype(np.uint32), A.data


@numba.njit(fastmath=True)
def _psor(starts: Any, columns: Any, values: Any, gain: Any, q: Any, limit: int) -> Any:
    z = np.zeros(len(q))
    for sweep in range(1, limit + 1):
        for i in range(len(q)):
            w = q[i]
            for k in range(starts[i], starts[i + 1]):
                w += values[k] * z[columns[k]]
            z[i] = max(z[i] - gain[i] * w, 0.0)
        squares = 0.0
        for i in range(len(q)):
            w = q[i]
            for k in range(starts[i], starts[i + 1]):
                w += values[k] * z[columns[k]]
            squares += min(z[i], w) ** 2
        if squares <= ATOL**2:
            return z, sweep
        if squares > 1e60:
            break
    return z, limit + 1


def psor(A: Any, omega: float) -> Callable[..., Answer]:
    """The baseline: projected SOR over CSR in natural order, checked after every sweep."""
    arrays = _arrays(A)
    gain = omega / A.diagonal()
    return lambda q, limit=20_000: Answer(*_psor(*arrays, gain, q, limit))


def best_omega(A: Any, qs: np.ndarray) -> tuple[float, float]:
    """The baseline's best ω for one q or a family, and its mean sweeps: a grid, refined twice."""
    qs = np.atleast_2d(qs)
    best = 1.0
    fewest = 5000.0
    coarse = 2 - np.geomspace(0.01, 1.2, 24)
    for spread in (None, 0.25, 0.05):
        # Starting in the middle of the range gives an early bound that cuts the other runs short.
        grid = np.roll(coarse, 12) if spread is None else best + (2 - best) * spread * _STEPS
        for omega in grid.round(4):
            solve = psor(A, omega)
            limit = int(fewest * (1 if len(qs) == 1 else 3))
            sweeps = np.mean([solve(q, limit).iterations for q in qs])
            if sweeps < fewest:
                best = omega
                fewest = sweeps
    return float(best), float(fewest)


_STEPS = np.linspace(-1, 1, 11)


@numba.njit(fastmath=True)
def _substitute(starts: Any, columns: Any, values: Any, inverse: Any, b: Any) -> Any:
    for i in range(len(b)):
        total = b[i]
        for k in range(starts[i], starts[i + 1]):
            total -= values[k] * b[columns[k]]
        b[i] = total * inverse[i]
    return b


def ratmms(A: Any, theta: float, omega3: float, omega1: float) -> Callable[[np.ndarray], Answer]:
    """The paper's RATMSOR with α = 1: SciPy's products, and a substitution in Numba."""
    sparse = scipy.sparse
    d = A.diagonal()
    B = omega1 * A
    L = -sparse.tril(B, -1, "csr")
    U = -sparse.triu(B, 1, "csr")
    below = _arrays(-L)
    inverse = 1 / ((omega3 + 0.5 + omega1) * d)
    relaxed = sparse.csr_array(sparse.diags_array(omega3 * d) + U)
    modulus = sparse.csr_array(sparse.diags_array((0.5 - omega1) * d) + U)

    def solve(q: np.ndarray) -> Answer:
        x = old = z = np.zeros(len(q))
        sweeps = 0
        while sweeps < 20_000 and np.sum(np.minimum(z, A @ z + q) ** 2) > ATOL**2:
            b = relaxed @ (theta * x + (1 - theta) * old) + modulus @ abs(x) + L @ abs(old) - q
            old = x
            x = _substitute(*below, inverse, b)
            z = omega1 * (abs(x) + x)
            sweeps = sweeps + 1
        return Answer(z, sweeps)

    return solve


def active_set(A: Any) -> Callable[[np.ndarray], Answer]:
    """The primal-dual active-set method on SciPy's sparse LU."""
    A = scipy.sparse.csr_array(A)

    def solve(q: np.ndarray) -> Answer:
        z = np.zeros(len(q))
        steps = 0
        while steps < 200 and residual(A, q, z) > ATOL:
            free = np.flatnonzero(A @ z + q < z)
            factors = scipy.sparse.linalg.splu(
                A[free][:, free].tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}
            )
            z = np.zeros(len(q))
            steps = steps + 1
            z[free] = factors.solve(-q[free])
        return Answer(z, steps)

    return solve


def interior_point(A: Any, q: np.ndarray) -> Callable[[np.ndarray], Answer]:
    """PIQP, for a symmetric A, at the loosest tolerance in a series that is accurate enough."""
    solver: Any = piqp.SparseSolver()
    solver.setup(scipy.sparse.csc_matrix(A), q, x_l=np.zeros(len(q)))

    def solve(q: np.ndarray) -> Answer:
        solver.update(c=q)
        solver.solve()
        return Answer(np.array(solver.result.x), solver.result.info.iter)

    for tolerance in 10.0 ** np.arange(-3, -13, -1):
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = 0
        if residual(A, q, solve(q).z) <= ATOL:
            break
    return solve


@numba.njit(parallel=True)
def triad(a: Any, b: Any, c: Any) -> None:
    """The STREAM kernel, on all cores: it moves 24 bytes for each entry."""
    for i in numba.prange(len(a)):
        a[i] = b[i] + 3.0 * c[i]
