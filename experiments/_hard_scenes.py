"""Scenes that are unlike a pile of spheres, on which a tuned budget might blow up."""

import itertools
from typing import Any

import numpy as np
import scipy.spatial

import jaxlcp

Scene = tuple[Any, np.ndarray]
"""An operator of contacts with three rows each, and q."""

_AXES = np.eye(3)[[2, 0, 1]]  # A normal that points up, and its tangents.
_SPHERE, _CUBE = 10, 6  # A body's mass over its moment of inertia, if it is 1 across.


def stack_of_cubes(height: int) -> Scene:
    """Each stands on four corners, whose tangents are coupled."""
    corners = np.tile([[1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]], (height, 1)) / 2
    bodies = np.arange(height).repeat(4)[:, None] - [0, 1]
    arms = corners[:, None] + [[0, 0, -0.5], [0, 0, 0.5]]
    return _scene(bodies, _AXES, arms, _inverse_masses(height, _CUBE))


def close_packing(side: int, reach: float = 1.0, mass_ratio: float = 10.0) -> Scene:
    """A face-centred lattice of spheres. With a reach of 1 each has 12 neighbours; with 1.5, 18."""
    cells = np.array(list(itertools.product(range(side), repeat=3)))
    centres = cells[cells.sum(axis=1) % 2 == 0] / np.sqrt(2)
    pairs = scipy.spatial.KDTree(centres).query_pairs(1.01 * reach, output_type="ndarray")
    apart = np.subtract(*centres[pairs.T])
    lowest = np.flatnonzero(centres[:, 2] == 0)
    bodies = np.r_[pairs, np.c_[lowest, np.full_like(lowest, -1)]]
    normals = np.r_[apart / np.linalg.norm(apart, axis=1)[:, None], _AXES[0 * lowest]]
    tangents = np.linalg.svd(normals[:, None])[2][:, 1:]
    frames = np.concatenate([normals[:, None], tangents], axis=1)
    arms = normals[:, None] * [[-0.5], [0.5]]
    return _scene(bodies, frames, arms, _inverse_masses(len(centres), _SPHERE, mass_ratio))


def tray(side: int) -> Scene:
    """side × side spheres rest on one light body, which stands on the floor at its corners."""
    count = side * side
    places = np.argwhere(np.ones((side, side, 1))) - [(side - 1) / 2, (side - 1) / 2, 0]
    feet = places[[0, side - 1, -side, -1]]
    bodies = np.r_[np.c_[np.arange(count), np.full(count, count)], np.tile([count, -1], (4, 1))]
    below = np.broadcast_to([0, 0, -0.5], places.shape)
    arms = np.stack([np.r_[below, feet], np.r_[places, feet]], axis=1)
    own = np.repeat([[1, 12 / side**2]], 3, axis=1)
    return _scene(bodies, _AXES, arms, np.r_[_inverse_masses(count, _SPHERE), own])


def _inverse_masses(count: int, turning: float, mass_ratio: float = 10.0) -> np.ndarray:
    return mass_ratio ** -np.random.default_rng(0).random((count, 1)) * np.repeat([1, turning], 3)


def _scene(bodies: Any, frames: Any, arms: np.ndarray, inverse_mass: np.ndarray) -> Scene:
    """The bodies are falling. The arms lead from their centres to each contact."""
    turning = np.cross(arms[:, :, None], frames[..., None, :, :])
    sliding = np.broadcast_to(frames[..., None, :, :], turning.shape)
    J = np.concatenate([sliding, turning], axis=-1) * [[[1]], [[-1]]]
    op = jaxlcp.contacts(J, bodies, inverse_mass)
    falling = 0.02 * np.random.default_rng(1).normal(size=inverse_mass.shape) - 0.2 * np.eye(6)[2]
    return op, np.einsum("csdk,csk->cd", op.values, falling[bodies]).ravel()
