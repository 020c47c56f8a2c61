"""Nonlinear obstacle problems on the unit square. Each gives the arguments of `solve_nonlinear`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ._equilibria import Arguments


def soap_film(m: int = 100) -> Arguments:
    """A minimal surface over a dome, on an m × m interior grid. `args` is the load on it.

    >>> film = jaxlcp.solve_nonlinear(**jaxlcp.gallery.soap_film(20))
    >>> round(float(film.z.max()), 3)
    0.295
    """
    line = np.linspace(-0.5, 0.5, m + 2)[1:-1]
    dome = 0.3 - 4 * np.add.outer(line**2, line**2).ravel()
    # Each cell is cut in two along one diagonal, which joins its ends too.
    pattern = _neighbours(m, [(0, 1), (1, 0), (1, -1)])
    return {"F": _tension, "z0": np.zeros(m * m), "args": 0.1, "lower": dome, "sparsity": pattern}


def _tension(z: jax.Array, load: jax.Array) -> jax.Array:
    return jax.grad(_area)(z) / _spacing(z) + load * _spacing(z)


def _area(z: jax.Array) -> jax.Array:
    down, across = _slopes(z)
    triangles = (down[:, :-1], across[:-1]), (down[:, 1:], across[1:])
    stretch = sum(jnp.sqrt(1 + a**2 + b**2).sum() for a, b in triangles)
    return jnp.asarray(stretch) * _spacing(z) ** 2 / 2


def ignition(m: int = 100) -> Arguments:
    """Bratu's −Δz = λ·exp(z) under the ceiling z ≤ 2, on an m × m interior grid.

    `args` is λ = 8. That is past the turning point, so only the ceiling gives it a solution.
    """
    pattern = _neighbours(m, [(0, 1), (1, 0)])
    return {"F": _heat_lost, "z0": np.zeros(m * m), "args": 8.0, "upper": 2.0, "sparsity": pattern}


def _heat_lost(z: jax.Array, rate: jax.Array) -> jax.Array:
    down, across = _slopes(z)
    gained = jnp.diff(down, axis=0)[:, 1:-1] + jnp.diff(across, axis=1)[1:-1]
    return -gained.ravel() - rate * _spacing(z) * jnp.exp(z)


def _spacing(z: jax.Array) -> float:
    return 1 / (math.isqrt(len(z)) + 1)


def _slopes(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Along each edge of the grid, on whose rim z is 0."""
    heights = jnp.pad(z.reshape(math.isqrt(len(z)), -1), 1) / _spacing(z)
    return jnp.diff(heights, axis=0), jnp.diff(heights, axis=1)


def _neighbours(m: int, moves: list[tuple[int, int]]) -> scipy.sparse.csr_array:
    """The pattern that joins each point to itself, and by these moves and their opposites."""
    shift = scipy.sparse.eye_array
    forwards = sum(scipy.sparse.kron(shift(m, k=i), shift(m, k=j), "csr") for i, j in moves)
    forwards = scipy.sparse.csr_array(forwards)
    return scipy.sparse.csr_array(shift(m * m) + forwards + forwards.T)
