"""Contact in three dimensions. Each gives A, q and a lower bound."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial

from ._field import Bounded, _count, _problem, _require_mass_ratio


def cantilever_3d(m: int, length: int = 4) -> Bounded:
    """A steel cantilever of (length·m) × m × m trilinear elements that sags onto a floor.

    z holds the three displacements of each node. Only the underside's vertical ones are bounded.
    """
    shape = len(_count(length)) * len(_count(m)) + 1, m + 1, m + 1
    node = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    first = node[:-1, :-1, :-1].reshape(-1, 1)
    corners = first + node[:2, :2, :2].ravel()
    unknowns = (3 * corners[..., None] + np.arange(3, dtype=np.int32)).reshape(-1, 24)
    A: Any = scipy.sparse.csr_array((3 * node.size,) * 2)
    for row, stiffness in zip(unknowns.T, _cube_element(2e11, 0.3) / m, strict=True):
        places = np.repeat(row, 24), unknowns.ravel()
        A += scipy.sparse.csr_array((np.tile(stiffness, len(row)), places), A.shape)
    weight = 7.7e4 / (2 * m) ** 3 * np.bincount(unknowns[:, 2::3].ravel())
    lower = np.full(3 * node.size, -np.inf)
    lower[3 * node[..., 0] + 2] = -2e-5
    loose = slice(3 * (m + 1) ** 2, None)  # The first layer of nodes is clamped.
    return _problem(A[loose, loose], weight[loose], lower[loose])


def pile_3d(m: int, seed: int = 0, mass_ratio: float = 100.0) -> Bounded:
    """One time step of about m³/2 close-packed balls in a box. As for `pile`, only w is unique."""
    _require_mass_ratio(mass_ratio)
    sites = np.array([s for s in itertools.product(_count(m), repeat=3) if sum(s) % 2 == 0])
    rng = np.random.default_rng(seed)
    balls = scipy.sparse.csr_array(scipy.sparse.eye_array(len(sites)))
    pairs = scipy.spatial.KDTree(sites).query_pairs(1.5, output_type="ndarray")
    normals = np.diff((sites + rng.normal(0, 0.014, sites.shape))[pairs], axis=1)[:, 0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    apart = balls[pairs[:, 1]] - balls[pairs[:, 0]]
    near, far = ([balls[place == end] for place in sites.T] for end in (0, m - 1))
    walls = [scipy.sparse.vstack([near[axis], -far[axis]]) for axis in (0, 1)]
    between = scipy.sparse.hstack([apart * normal[:, None] for normal in normals.T])
    J: Any = scipy.sparse.vstack([between, scipy.sparse.block_diag([*walls, near[2]])], "csr")
    inverse_mass = scipy.sparse.diags_array(np.tile(mass_ratio ** -rng.random(len(sites)), 3))
    gaps = np.maximum(rng.uniform(-1e-3, 1e-3, J.shape[0]), 0)
    fall = np.repeat([0, 0, -0.0981], len(sites))
    return _problem(J @ inverse_mass @ J.T, J @ fall + gaps, 0.0)


def _cube_element(young: float, poisson: float) -> np.ndarray:
    """The stiffness of a trilinear unit cube, by Gauss's rule with eight points."""
    shear = young / (2 + 2 * poisson)
    bulk = 2 * shear * poisson / (1 - 2 * poisson)
    corners = np.array(list(itertools.product((-1, 1), repeat=3)))
    factors = 1 + corners[:, None] * corners / np.sqrt(3)  # By point, corner and axis.
    gradients = corners * factors.prod(axis=2, keepdims=True) / factors / 4
    pairs = np.einsum("pai,pbj->aibj", gradients, gradients) / 8
    laplacian = np.einsum("akbk,ij->aibj", pairs, np.eye(3))
    total = (bulk * pairs + shear * (pairs.swapaxes(1, 3) + laplacian)).reshape(24, 24)
    return (total + total.T) / 2
