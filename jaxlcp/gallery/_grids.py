"""The paper's examples, and obstacle problems. Each gives A and q."""

import operator

import numpy as np
import scipy.sparse
import scipy.spatial

_Problem = tuple[scipy.sparse.csr_array, np.ndarray]


def example1(m: int, mu: float = 2.0) -> _Problem:
    """The paper's symmetric example: the 5-point Laplacian plus μI, with n = m².

    Its solution is (1, 2, 1, 2, …), so no constraint is active.
    """
    return _with_known_solution(_grid(m, mu, -1.0, -1.0))


def example2(m: int, mu: float = 2.0) -> _Problem:
    """The paper's nonsymmetric example: `example1` with −1.5 below the diagonal and −0.5 above."""
    return _with_known_solution(_grid(m, mu, -1.5, -0.5))


def obstacle(
    m: int, centre: tuple[float, float] = (0.0, 0.0), width: float = 1.0, height: float = 1.0
) -> _Problem:
    """A membrane over a dome ψ, on the m × m interior grid of [−2, 2]²; z is its height above ψ.

    With r the distance from `centre` over `width`, ψ is `height`·√(1 − r²) for r < 0.9, and goes on
    along its tangent. The membrane is held at 0 on the edge of the square.

    >>> A, q = jaxlcp.gallery.obstacle(20)
    >>> int((jaxlcp.solve(A, q).z == 0).sum())  # The points in contact.
    52
    """
    A = _grid(m, 0.0, -1.0, -1.0)
    line = np.linspace(-2, 2, m + 2)[1:-1]
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return A, A @ (height * _dome((points - centre) / width))


def obstacle_family(m: int, k: int, seed: int = 0) -> _Problem:
    """k obstacles, q of shape (k, m²): centres within ±0.4, widths and heights within 1 ± 0.2."""
    draws = np.random.default_rng(seed).uniform(-1, 1, (k, 4))
    members = [obstacle(m, (0.4 * x, 0.4 * y), 1 + w / 5, 1 + h / 5) for x, y, w, h in draws]
    return members[0][0], np.stack([q for _, q in members])


def mesh_obstacle(n: int, seed: int = 0) -> _Problem:
    """The obstacle problem on the Delaunay graph of n random points of [−2, 2]², in random order.

    A is the graph's Laplacian, with the points near the edge tied to zero.
    """
    points = np.random.default_rng(seed).uniform(-2, 2, (n, 2))
    starts, neighbours = scipy.spatial.Delaunay(points).vertex_neighbor_vertices
    graph = scipy.sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), shape=(n, n))
    near_edge = np.abs(points).max(axis=1) > 2 - 4 / np.sqrt(n)
    A = scipy.sparse.csr_array(scipy.sparse.diags_array(graph.sum(axis=1) + 4 * near_edge) - graph)
    return A, A @ _dome(points)


def _grid(m: int, mu: float, below: float, above: float) -> scipy.sparse.csr_array:
    if operator.index(m) < 1:
        raise ValueError(f"m must be at least 1, not {m}")
    T = below * scipy.sparse.eye_array(m, k=-1) + above * scipy.sparse.eye_array(m, k=1)
    A = scipy.sparse.csr_array(
        scipy.sparse.kronsum(T, T) + (4 + mu) * scipy.sparse.eye_array(m * m)
    )
    A.eliminate_zeros()
    return A


def _with_known_solution(A: scipy.sparse.csr_array) -> _Problem:
    return A, -(A @ (1.0 + np.arange(len(A.diagonal())) % 2))


def _dome(points: np.ndarray) -> np.ndarray:
    r = np.linalg.norm(points, axis=1)
    inner = np.minimum(r, 0.9)
    top = np.sqrt(1 - inner**2)
    return top - (r - inner) * inner / top
