"""Sparse problems from mechanics, finance and optimisation. Each gives A, q and a lower bound."""

import operator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial

Bounded = tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]

_diagonal: Any = scipy.sparse.diags_array
_identity, _kron = scipy.sparse.eye_array, scipy.sparse.kron


def beam(n: int) -> Bounded:
    """A clamped beam on n points that sags onto a floor. A's condition number is about n⁴."""
    return _problem(_bending(n), 1000.0, -0.3)


def plate(m: int) -> Bounded:
    """A clamped plate over a paraboloid, on an m × m grid: definite, but far from dominant."""
    curvature = _laplacian(m) * (m + 1) ** 2
    x = np.linspace(-0.5, 0.5, m + 2)[1:-1]
    A = scipy.sparse.kronsum(_bending(m), _bending(m)) + 2 * _kron(curvature, curvature)
    return _problem(A, 0.0, 1 - 25 * np.add.outer(x**2, x**2).ravel())


def composite(m: int, contrast: float = 1e6, seed: int = 0) -> Bounded:
    """A membrane with random stiff patches, on an m × m grid, that sags onto a floor."""
    stiff = np.random.default_rng(seed).random((10, 10)) < 0.3
    patch = 10 * _count(m) // m
    A = _conduction(np.where(stiff[np.ix_(patch, patch)], contrast, 1.0))
    return _problem(A, 10 / (m + 1) ** 2, -0.1)


def inclusion(m: int, contrast: float = 1e10) -> Bounded:
    """A stiff square that soft material lifts off a floor. A scaled residual cannot see it."""
    middle = np.abs(_count(m) + 0.5 - m / 2) < m / 8
    A = _conduction(np.where(np.outer(middle, middle), contrast, 1.0))
    return _problem(A, np.where(_count(m * m) < 0.75 * m * m, -10, 40) / (m + 1) ** 2, 0.0)


def stopping(n: int) -> Bounded:
    """When to close a plant whose profit drifts down, on n points: a nonsymmetric M-matrix."""
    state = 0.1 + 0.9 * _count(n) / max(n - 1, 1)
    return _problem(0.05 * _identity(n) + _decline(state), 0.5 - np.sqrt(state), 0.0)


def stopping_2d(m: int) -> Bounded:
    """`stopping` on an m × m grid, with a price that reverts to its mean."""
    share = _count(m) / max(m - 1, 1)
    state = 0.1 + 0.9 * share
    price = 0.5 + share
    motion = scipy.sparse.kronsum(_jumps(price, (1 - price) / 2, 0.2), _decline(state))
    return _problem(0.05 * _identity(m * m) + motion, 0.5 - np.kron(np.sqrt(state), price), 0.0)


def heston(m: int) -> Bounded:
    """A time step of an American put under Heston's model, on about 2m × m points."""
    strike = 100
    rate = 0.05
    reversion = 1.5
    mean = 0.04
    noise = 0.5
    correlation = -0.8
    step = 0.01
    stretch = np.sinh(np.linspace(np.arcsinh(-5), np.arcsinh(35), 2 * m + 2))
    spot = np.maximum(strike + 20 * stretch, 0)
    variance = 0.01 * np.sinh(np.linspace(0, np.arcsinh(500), len(_count(m)) + 2))
    s1, s2 = _derivatives(spot)
    v1, v2 = _derivatives(variance)
    S = _diagonal(spot)
    V = _diagonal(variance)
    drift = _jumps(variance, reversion * (mean - variance), 0.0)
    generator = (
        _kron(S @ S @ s2, V / 2)
        + _kron(S @ s1, correlation * noise * V @ v1 + rate * _identity(m + 2))
        + _kron(_identity(2 * m + 2), noise**2 / 2 * V @ v2 - drift)
    )
    payoff = np.repeat(np.maximum(strike - spot, 0), m + 2)
    return _problem((1 + step * rate) * _identity(len(payoff)) - step * generator, -payoff, payoff)


def cantilever(m: int) -> Bounded:
    """A steel cantilever of 4m × m bilinear elements that sags onto a floor.

    z holds both displacements of each node. Only the vertical ones of the underside are bounded.
    """
    node = np.arange((4 * m + 1) * (len(_count(m)) + 1)).reshape(-1, m + 1)
    corners = np.stack([node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]], -1)
    unknowns = (2 * corners.reshape(-1, 4, 1) + np.arange(2)).reshape(-1, 8)
    places = np.repeat(unknowns, 8, axis=1).ravel(), np.tile(unknowns, 8).ravel()
    A = scipy.sparse.csr_array((np.tile(_square_element(2e11, 0.3).ravel(), len(unknowns)), places))
    weight = 7.7e4 / (2 * m) ** 2 * np.bincount(unknowns[:, 1::2].ravel(), minlength=2 * node.size)
    lower = np.full(2 * node.size, -np.inf)
    lower[2 * node[:, 0] + 1] = -2e-5
    loose = slice(2 * (m + 1), None)  # The first column of nodes is clamped.
    return _problem(A[loose, loose], weight[loose], lower[loose])


def pile(m: int, seed: int = 0, mass_ratio: float = 100.0) -> Bounded:
    """One time step of m² packed discs in a box. A = JM⁻¹Jᵀ is singular: only w is unique."""
    _require_mass_ratio(mass_ratio)
    rng = np.random.default_rng(seed)
    centres = _staggered(m)
    pairs = scipy.spatial.KDTree(centres).query_pairs(1.01, output_type="ndarray")
    normals = np.diff((centres + rng.normal(0, 0.01, centres.shape))[pairs], axis=1)[:, 0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    discs = scipy.sparse.csr_array(_identity(m * m))
    apart = discs[pairs[:, 1]] - discs[pairs[:, 0]]
    left, right = discs[centres[:, 0] == 0], discs[centres[:, 0] == m - 0.5]
    J: Any = scipy.sparse.block_array(
        [
            [_diagonal(normals[:, 0]) @ apart, _diagonal(normals[:, 1]) @ apart],
            [scipy.sparse.vstack([left, -right]), None],
            [None, discs[centres[:, 1] == 0]],
        ]
    )
    inverse_mass = _diagonal(np.tile((1 / mass_ratio) ** rng.random(m * m), 2))
    gaps = np.maximum(rng.uniform(-1e-3, 1e-3, J.shape[0]), 0)
    return _problem(J @ inverse_mass @ J.T, J @ np.repeat([0, -0.0981], m * m) + gaps, 0.0)


def linear_program(n: int, seed: int = 0) -> Bounded:
    """The optimality conditions of a random LP with n variables and n/2 constraints."""
    return _program(np.zeros(n), seed)


def quadratic_program(n: int, seed: int = 0) -> Bounded:
    """`linear_program` with a diagonal Hessian."""
    return _program(np.linspace(0.1, 1.1, n), seed)


def _program(hessian: np.ndarray, seed: int) -> Bounded:
    rng = np.random.default_rng(seed)
    n = len(hessian)
    m = len(_count(n)) // 2 + n % 2
    places = np.repeat(np.arange(m), 6), np.c_[np.arange(m), rng.integers(n, size=(m, 5))].ravel()
    G = scipy.sparse.csr_array((rng.normal(size=6 * m), places), shape=(m, n))
    A = scipy.sparse.block_array([[_diagonal(hessian), -G.T], [G, None]])
    planted = rng.uniform(-1, 1, n + m)  # Its positive part is z, and its negative part w.
    return _problem(A, np.maximum(-planted, 0) - A @ np.maximum(planted, 0), 0.0)


def _problem(A: Any, q: Any, lower: Any) -> Bounded:
    A = scipy.sparse.csr_array(A)
    A.sum_duplicates()
    A.eliminate_zeros()
    ones = np.ones(len(A.indptr) - 1)
    return A, q * ones, lower * ones


def _staggered(m: int) -> np.ndarray:
    """The centres of m rows of m touching discs of unit diameter, with the first at the origin."""
    row, place = np.divmod(_count(m * m), m)
    return np.c_[place + row % 2 / 2, row * np.sqrt(0.75)]


def _require_mass_ratio(mass_ratio: float) -> None:
    if not 0 < mass_ratio < np.inf:
        raise ValueError(f"mass_ratio must be positive and finite, not {mass_ratio}")


def _count(n: int) -> np.ndarray:
    if operator.index(n) < 1:
        raise ValueError(f"the size must be at least 1, not {n}")
    return np.arange(n)


def _steps(n: int) -> Any:
    """The n + 1 differences between n points and the two fixed ends."""
    return _identity(len(_count(n)) + 1, n) - _identity(n + 1, n, k=-1)


def _laplacian(n: int) -> Any:
    return _steps(n).T @ _steps(n)


def _bending(n: int) -> Any:
    """The fourth derivative, with both ends clamped."""
    ends = 2.0 * (_count(n) == 0) + 2.0 * (_count(n) == n - 1)
    return (_laplacian(n) @ _laplacian(n) + _diagonal(ends)) * float(n + 1) ** 4


def _conduction(stiffness: np.ndarray) -> Any:
    """Cells joined by the harmonic means of their stiffness, rounded so that the sums are exact."""
    m = len(stiffness)
    padded = 1 / np.pad(stiffness, 1, "edge")
    down = (padded[1:] + padded[:-1])[:, 1:-1]
    across = (padded[:, 1:] + padded[:, :-1])[1:-1]
    steps = scipy.sparse.vstack([_kron(_steps(m), _identity(m)), _kron(_identity(m), _steps(m))])
    return steps.T @ _diagonal(np.rint(2 / np.r_[down.ravel(), across.ravel()])) @ steps


def _decline(state: np.ndarray) -> Any:
    return _jumps(state, np.full_like(state, -0.01), 0.01 * state)


def _jumps(x: np.ndarray, drift: np.ndarray, volatility: Any) -> Any:
    """Minus the generator of a chain on the points x that mimics a diffusion, by upwinding."""
    gaps = np.diff(x)
    spread = np.broadcast_to(volatility, x.shape) ** 2 / 2
    up = np.maximum(drift[:-1], 0) / gaps + spread[:-1] / gaps**2
    down = np.maximum(-drift[1:], 0) / gaps + spread[1:] / gaps**2
    return _diagonal([-down, np.r_[up, 0] + np.r_[0, down], -up], offsets=[-1, 0, 1])


def _derivatives(x: np.ndarray) -> tuple[Any, Any]:
    """Central first and second differences on the points x; zero at the two ends."""
    n = len(x)
    gaps = np.diff(x)
    slopes = _diagonal(1 / gaps) @ _steps(n - 1).T * -1
    width = gaps[:-1] + gaps[1:]
    inner = _identity(n, n - 2, k=-1)
    mean = _diagonal([gaps[1:] / width, gaps[:-1] / width], offsets=[0, 1], shape=(n - 2, n - 1))
    return inner @ mean @ slopes, inner @ _diagonal(-2 / width) @ _steps(n - 2).T @ slopes


def _square_element(young: float, poisson: float) -> np.ndarray:
    """The plane-strain stiffness of a bilinear square, which does not depend on its size."""
    shear = young / (2 + 2 * poisson)
    bulk = 2 * shear * poisson / (1 - 2 * poisson)
    law = np.diag([2 * shear, 2 * shear, shear]) + bulk * np.outer([1, 1, 0], [1, 1, 0])
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    total = np.zeros((8, 8))
    for point in corners / np.sqrt(3):
        dx, dy = (corners * (1 + corners * point)[:, ::-1] / 4).T
        strain = np.zeros((3, 8))
        strain[0, 0::2] = dx
        strain[1, 1::2] = dy
        strain[2, 0::2] = dy
        strain[2, 1::2] = dx
        total += strain.T @ law @ strain
    return (total + total.T) / 2
