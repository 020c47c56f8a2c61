"""Independent answers: transcriptions in NumPy and SciPy that share no code with the library."""

import itertools
from fractions import Fraction

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else np.asarray(A, float)


def residual(A, q, z, lower=0.0, upper=np.inf):
    z = np.asarray(z, float)
    return np.linalg.norm(np.clip(A @ z + q, z - upper, z - lower))


def splittings(A, alpha=1.0, beta=None, omega1=1.0, omega2=None, omega3=0.0):
    """Ω₁, Ω₂, Ω₃, M₁, N₁, M₂ and N₂ as the paper writes them."""
    A = dense(A)
    ones, beta = np.ones(len(A)), alpha if beta is None else beta
    O1 = np.diag(omega1 * ones)
    O2 = np.diag((0.5 / alpha if omega2 is None else omega2) * A.diagonal())
    O3 = np.diag(omega3 * A.diagonal())
    B = A @ O1
    D, L, U = np.diag(B.diagonal()), -np.tril(B, -1), -np.triu(B, 1)
    M1 = (D - beta * L) / alpha
    return O1, O2, O3, M1, M1 - B, D - U, L


def modulus(kind, A, q, sweeps, theta=1.0, fresh=False, x0=None, **parameters):
    """The iterates z of RATMMS, GTMMS or GMMS. A list for theta gives its value in each sweep."""
    O1, O2, O3, M1, N1, M2, N2 = splittings(A, **parameters)
    x = old = np.zeros(len(q)) if x0 is None else x0
    for k in range(sweeps):
        now = theta[min(k, len(theta) - 1)] if isinstance(theta, list) else theta
        if kind == "RATMMS":
            b = (O3 + N1) @ (now * x + (1 - now) * old) + (O2 - M2) @ abs(x) - q
            b += 0 if fresh else N2 @ abs(old)
        else:
            b = N1 @ x + (O2 - M2 + N2) @ abs(old if kind == "GTMMS" else x) - q
        M, new = O3 + O2 + M1, np.zeros(len(q))
        for i in range(len(q)):
            new[i] = (b[i] - M[i] @ new + fresh * N2[i] @ abs(new)) / M[i, i]
        x, old = new, x
        yield O1 @ (abs(x) + x)


def two_step(A, q, steps, omega=0.5, alpha=1.0, x0=None):
    """The iterates z of Zhang's method, as its two equations stand."""
    A = scipy.sparse.csr_array(A)
    Omega, D = (scipy.sparse.diags_array(c * A.diagonal()) for c in (omega, 1 / alpha))
    x = np.zeros(len(q)) if x0 is None else x0
    for _ in range(steps):
        for M, lower in (D + scipy.sparse.tril(A, -1), True), (D + scipy.sparse.triu(A, 1), False):
            b = (M - A) @ x + (Omega - A) @ abs(x) - q
            x = scipy.sparse.linalg.spsolve_triangular((Omega + M).tocsr(), b, lower=lower)
        yield abs(x) + x


def psor(A, q, sweeps, omega=1.0, momentum=0.0, lower=0.0, upper=np.inf, extrapolation=0.0):
    A = dense(A)
    omega, lower, upper = (np.broadcast_to(v, len(q)) for v in (omega, lower, upper))
    z = np.clip(np.zeros(len(q)), lower, upper)
    old = z.copy()
    for _ in range(sweeps):
        push, old, z = momentum * (z - old), z, z + extrapolation * (z - old)
        for i in range(len(q)):
            step = omega[i] * (A[i] @ z + q[i]) / A[i, i]
            z[i] = np.clip(z[i] - step + push[i], lower[i], upper[i])
        yield z.copy()


def projected_cg(A, q, steps, lower, upper):
    z, alpha, d, gain = np.clip(0 * q, lower, upper), 1.0, 0 * q, 0
    for _ in range(steps):
        w = A @ z + q
        p = -(s := z - np.clip(z - alpha * w / A.diagonal(), lower, upper))
        if gain >= 1e-4 * (s @ w) / max(alpha, 1):
            p = p + max(s @ A @ d / (d @ A @ d), 0) * d * ((lower < z) & (z < upper))
        d = np.clip(z + p, lower, upper) - z
        best, moving = max(-(w @ d) / (d @ A @ d), 0), d != 0
        t = min(best, *((np.where(d > 0, upper, lower) - z)[moving] / d[moving]))
        z = z + t * d
        z = np.where(abs(z - lower) < 1e-14, lower, np.where(abs(z - upper) < 1e-14, upper, z))
        gain = -t * (w @ d + t * (d @ A @ d) / 2)
        alpha *= np.clip(np.sqrt(1.3 * best), 0.5, 2)
    return z


def enumerate_solution(A, q, lower, upper):
    """The solution for a P-matrix, by trying every choice of active bounds."""
    choices = [
        [b for b in pair if np.isfinite(b)] + [np.nan] for pair in zip(lower, upper, strict=True)
    ]
    for choice in itertools.product(*choices):
        free, z = np.isnan(choice), np.nan_to_num(choice)
        z[free] = np.linalg.solve(A[np.ix_(free, free)], -(A @ z + q)[free])
        if residual(A, q, z, lower, upper) < 1e-10:
            return z
    raise AssertionError("no solution")


def dominant(pattern, rng):
    """A nonsymmetric, strictly diagonally dominant matrix of mixed signs on that pattern."""
    A = scipy.sparse.csr_array(pattern, dtype=float)
    A = scipy.sparse.triu(A, 1) + scipy.sparse.tril(A, -1)
    A.data = rng.uniform(-1, 0.5, A.nnz)
    diagonal = 1.3 * abs(A).sum(axis=1) + rng.uniform(0.5, 1, A.shape[0])
    return scipy.sparse.csr_array(A + scipy.sparse.diags_array(diagonal))


def banded(n, offsets):
    return scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(n, n))


def arrow(n):
    """A tridiagonal pattern with one full row and one full column."""
    middle, every = np.full(n, n // 2), np.arange(n)
    cross = scipy.sparse.coo_array((np.ones(n), (middle, every)), shape=(n, n))
    return banded(n, [-1, 1]) + cross + cross.T


def planted(A, rng, lower=0.0, upper=np.inf, degenerate=0.0):
    """q, and a solution z that has both free and active entries."""
    n = A.shape[0]
    z = np.clip(rng.normal(size=n), lower, upper)
    push = rng.uniform(0.2, 1, n) * (rng.random(n) >= degenerate)
    return np.where(z == lower, push, np.where(z == upper, -push, 0)) - A @ z, z


def mixed_bounds(n, rng):
    """Lower only, free, upper only, two-sided and fixed entries, in random order."""
    kind = rng.permutation(n) % 5
    lower = np.choose(kind, [0, -np.inf, -np.inf, -0.5, 0.3])
    return lower, np.choose(kind, [np.inf, np.inf, 0.2, 0.5, 0.3])


def grow_free_set(A, q):
    """The solution for an M-matrix. Residuals are rational, so stiffness does no harm."""
    A, free = scipy.sparse.csr_array(A), q < 0
    entries, loads = (np.array([Fraction(x) for x in v]) for v in (A.data, q))

    def slack(z):
        return np.add.reduceat(entries * z[A.indices], A.indptr[:-1]) + loads

    while True:
        factors, z = scipy.sparse.linalg.splu(A[free][:, free].tocsc()), 0 * loads
        for _ in range(5):
            z[free] -= [Fraction(x) for x in factors.solve(slack(z)[free].astype(float))]
        if not np.any(pulled := ~free & (slack(z) < 0)):
            return z.astype(float)
        free |= pulled


def brennan_schwartz(A, b, floor):
    """V ≥ floor for a tridiagonal M-matrix and AV ≥ b, where V is held on the first rows alone."""
    below, pivots, above, b = A.diagonal(-1), A.diagonal().copy(), A.diagonal(1), b.copy()
    for i in reversed(range(len(b) - 1)):
        pivots[i] -= above[i] / pivots[i + 1] * below[i]
        b[i] -= above[i] / pivots[i + 1] * b[i + 1]
    V = np.empty_like(b)
    for i in range(len(b)):
        V[i] = max((b[i] - (below[i - 1] * V[i - 1] if i else 0)) / pivots[i], floor[i])
    return V


def obeys_coulomb(A, q, mu, z, dimension=3, tolerance=1e-6):
    """By the law as mechanics states it, for a problem whose z and w are of order 1."""
    rows = dimension * len(mu)
    z, w = (np.asarray(v, float)[:rows].reshape(-1, dimension) for v in (z, A @ np.asarray(z) + q))
    friction, speed = (np.linalg.norm(v[:, 1:], axis=1) for v in (z, w))
    no_penetration = abs(np.minimum(z[:, 0], w[:, 0]))
    greatest_dissipation = abs((z * w)[:, 1:].sum(axis=1) + mu * z[:, 0] * speed)
    return np.max([no_penetration, friction - mu * z[:, 0], greatest_dissipation]) <= tolerance


def contact_sweeps(
    A, q, mu, dimension, sweeps, omega=1.0, momentum=0.0, lower=0.0, upper=np.inf, extrapolation=0.0
):
    A = dense(A)
    lower, upper, z = (np.full(len(q), x) for x in (lower, upper, 0.0))
    rows = dimension * len(mu)
    z[rows:] = np.clip(0, lower, upper)[rows:]
    old = z.copy()
    for _ in range(sweeps):
        push, old, z = momentum * (z - old), z, z + extrapolation * (z - old)
        for i, coefficient in zip(range(0, rows, dimension), mu, strict=True):
            t = np.arange(i + 1, i + dimension)
            z[i] = max(z[i] + push[i] - omega * (A[i] @ z + q[i]) / A[i, i], 0)
            x = z[t] + push[t] - omega * (A[t] @ z + q[t]) / A[t, t].max()
            z[t] = x * min(1, coefficient * z[i] / max(np.linalg.norm(x), 1e-300))
        for i in range(rows, len(q)):
            z[i] = np.clip(z[i] + push[i] - omega * (A[i] @ z + q[i]) / A[i, i], lower[i], upper[i])
    return z


def mechanism(contacts, dimension=3, later=0, seed=0):
    """A sparse and slightly unsymmetric A with one solution, and the other arguments for it."""
    rng = np.random.default_rng(seed)
    n = contacts * dimension + later
    coupling = scipy.sparse.random_array((n, n), density=min(3 / n, 1), rng=rng)
    A = scipy.sparse.csr_array(coupling + 0.98 * coupling.T)
    A = A / A.sum(axis=1).max() + scipy.sparse.diags_array(rng.uniform(1, 1.5, n))
    q = rng.normal(size=n)
    q[: n - later : dimension] = 2 * q[: n - later : dimension] - 1.5
    lower, upper = np.where(np.arange(n) % 2, -np.inf, -0.1), np.full(n, 0.1)
    mu = rng.uniform(0.2, 0.8, contacts) * (np.arange(contacts) != 1)
    return A, q, mu, dict(lower=lower, upper=upper) if later else {}


def delassus(J, bodies, inverse_mass, compliance=0.0):
    """J M⁻¹ Jᵀ + diag(compliance) with the identity for empty slots, and M⁻¹Jᵀ. Both are dense."""
    c, _, d, k = J.shape
    whole = np.zeros((c, d, len(inverse_mass), k))
    for slot, side in np.argwhere(bodies >= 0):
        whole[slot, :, bodies[slot, side]] += J[slot, side]
    whole = whole.reshape(c * d, -1)
    blocks = inverse_mass if inverse_mass.ndim == 3 else map(np.diag, inverse_mass)
    response = scipy.linalg.block_diag(*blocks) @ whole.T
    diagonal = np.where((bodies < 0).all(axis=1).repeat(d), 1, compliance)
    return whole @ response + np.diag(diagonal), response


def scene(slots, count, d=3, k=6, blocks=False, seed=0):
    """Random J, bodies, inverse_mass and q. Slot 1 is empty, and slot 2 has one body twice."""
    rng = np.random.default_rng(seed)
    bodies = rng.integers(-1, count, (slots, 2))
    bodies[1:3] = [[-1, -1], [0, 0]]
    roots = np.eye(k) + rng.normal(size=(count, k, k)) / k
    inverse_mass = roots @ roots.mT if blocks else rng.uniform(0.2, 1, (count, k))
    q = (rng.normal(size=(slots, d)) - np.eye(d)[0]) * (bodies >= 0).any(axis=1, keepdims=True)
    return rng.normal(size=(slots, 2, d, k)) / k**0.5, bodies, inverse_mass, q.ravel()
