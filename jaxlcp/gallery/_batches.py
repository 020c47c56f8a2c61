"""Batches of k small dense problems, for `vmap`: A has shape (k, n, n), and q has shape (k, n)."""

import numpy as np

Batch = tuple[np.ndarray, np.ndarray]

_CORNERS = np.array([(x, y, -1) for y in (1, -1) for x in (1, -1)])
_UP = np.array([0.0, 0.0, 1.0])


def definite_batch(k: int = 4096, n: int = 32, seed: int = 0) -> Batch:
    """Positive definite and well conditioned. About half of each solution is free.

    >>> A, q = jaxlcp.gallery.definite_batch(100, 8)
    >>> A.shape, q.shape
    ((100, 8, 8), (100, 8))
    """
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((k, n, n))
    return np.eye(n) + root @ root.mT / n, rng.standard_normal((k, n))


def redundant_batch(k: int = 4096, n: int = 24, freedoms: int = 12, seed: int = 0) -> Batch:
    """Frictionless contacts of a mechanism with fewer degrees of freedom, so that A is singular."""
    rng = np.random.default_rng(seed)
    jacobian = rng.standard_normal((k, n, freedoms))
    velocity = rng.standard_normal((k, freedoms))
    gaps = rng.uniform(0, 0.1, (k, n))
    return jacobian @ jacobian.mT, np.einsum("kif,kf->ki", jacobian, velocity) + gaps


def landing_boxes(k: int = 4096, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, q and the coefficients (k, 4) for `Coulomb`, of boxes that land on their four corners.

    They are the boxes of `friction_batch`. A has 12 rows, and rank 6.

    >>> A, q, mu = jaxlcp.gallery.landing_boxes(1)
    >>> bool(jaxlcp.solve(A[0], q[0], friction=jaxlcp.Coulomb(mu[0])).converged)
    True
    """
    frame = np.roll(np.eye(3), 1, axis=0)  # Up, and then the two ways along the floor.
    A, q, friction = _landing(k, seed, np.arange(4).repeat(3), np.tile(frame, (4, 1)))
    return A, q, friction[:, None].repeat(4, axis=1)


def friction_batch(k: int = 4096, directions: int = 4, seed: int = 0) -> Batch:
    """A box of unit mass that lands on its four corners, by Stewart and Trinkle's time step.

    z holds the four normal impulses, then each corner's impulses along the `directions` that span
    its friction cone, and last its speed of sliding. A is copositive, and not monotone.
    """
    turn = np.linspace(0, 2 * np.pi, directions, endpoint=False)
    tangents = np.column_stack([np.cos(turn), np.sin(turn), np.zeros(directions)])
    corner = np.r_[np.arange(4), np.arange(4).repeat(directions)]  # That of each impulse.
    A, q, friction = _landing(k, seed, corner, np.vstack([_UP] * 4 + [tangents] * 4))

    rubs = (corner[:, None] == np.arange(4)) & (np.arange(len(corner)) >= 4)[:, None]
    cone = friction[:, None, None] * np.eye(4, len(corner)) - rubs.T
    impulses = np.dstack([A, np.tile(rubs, (k, 1, 1))])
    q = np.pad(q, ((0, 0), (0, 4)))
    return np.hstack([impulses, np.pad(cone, ((0, 0), (0, 0), (0, 4)))]), q


def _landing(
    k: int, seed: int, corner: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A and q for impulses at these corners and in these directions, and each box's coefficient."""
    rng = np.random.default_rng(seed)
    sides = rng.uniform(0.2, 1, (k, 3))
    friction = rng.uniform(0.2, 1, k)
    velocity = rng.normal([0, 0, -1, 0, 0, 0], 0.5, (k, 6))
    gaps = np.maximum(rng.uniform(-0.1, 0.1, (k, 4)), 0)

    along = np.broadcast_to(direction, (k, len(corner), 3))
    jacobian = np.dstack([along, np.cross(sides[:, None] * _CORNERS[corner], along)])
    mobility = np.hstack([np.ones((k, 3)), 3 / (sides**2 @ (1 - np.eye(3)))])
    q = np.einsum("kif,kf->ki", jacobian, velocity) + gaps[:, corner] * (direction @ _UP)
    return jacobian * mobility[:, None] @ jacobian.mT, q, friction
