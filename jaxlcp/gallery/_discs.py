"""Discs that settle in a box, as a simulation whose contacts change from step to step."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.spatial

from ._field import _require_mass_ratio, _staggered

_GRAVITY = 9.81
_STEP = 1 / 60
_MARGIN = 0.1  # A pair is a contact within this gap, and more if the discs are fast.
_RECOVERY = 0.2  # The share of an overlap that a step is asked to undo, as in Baumgarte's method.


class _Contacts(NamedTuple):
    """For each: a number that names it in every step, its row of J, and its gap."""

    keys: np.ndarray
    J: Any
    gaps: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Discs:
    """Frictionless discs in a box, at one moment. A step of 1/60 s is an LCP for their impulses.

    With the contacts' Jacobian J, it has A = JM⁻¹Jᵀ, and w is the speed at which each gap would
    end up open. An inexact z leaves the discs overlapping.

    Attributes:
        centres, velocities: (k, 2) arrays.
        radii, masses: One for each disc.
        width: That of the box, whose floor is at height 0.

    >>> discs = jaxlcp.gallery.Discs.stacked(4)
    >>> for _ in range(30):
    ...     discs = discs.advanced(jaxlcp.solve(*discs.problem()).z)
    >>> bool(discs.overlaps.max() < 1e-6)
    True
    """

    centres: np.ndarray
    velocities: np.ndarray
    radii: np.ndarray
    masses: np.ndarray
    width: float
    _earlier: dict[int, float] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def stacked(cls, m: int, seed: int = 0, mass_ratio: float = 10.0) -> Self:
        """m² discs at rest in staggered rows, with diameters from 0.9 to 1."""
        _require_mass_ratio(mass_ratio)
        rng = np.random.default_rng(seed)
        centres = 0.5 + _staggered(m)
        radii = rng.uniform(0.45, 0.5, m * m)
        masses = mass_ratio ** rng.random(m * m)
        return cls(centres, np.zeros_like(centres), radii, masses, m + 0.5)

    def problem(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """A and q of the next step."""
        _, J, gaps = self._contacts
        A = scipy.sparse.csr_array(J @ scipy.sparse.diags_array(self._inverse_mass) @ J.T)
        A.sort_indices()
        return A, J @ self._falling + np.where(gaps < 0, _RECOVERY, 1) * gaps / _STEP

    @property
    def warm_start(self) -> np.ndarray:
        """Each contact's impulse in the step before, or 0 for a new one."""
        return np.array([self._earlier.get(key, 0.0) for key in self._contacts.keys.tolist()])

    @property
    def overlaps(self) -> np.ndarray:
        """For each disc, how deep it is in any other, or in the box."""
        _, J, gaps = self._contacts
        contact, column = J.nonzero()
        depths = np.zeros(len(self.radii))
        np.maximum.at(depths, column // 2, -gaps[contact])
        return depths

    def advanced(self, z: Any) -> Self:
        """The discs one step later, given these impulses."""
        keys, J, _ = self._contacts
        z = np.asarray(z, float)
        if z.shape != keys.shape:
            raise ValueError(f"z has shape {z.shape}, but this step has {len(keys)} contacts")
        if not np.all(np.isfinite(z)):
            raise ValueError("z must be finite, with no NaN or infinity")
        velocities = (self._falling + self._inverse_mass * (J.T @ z)).reshape(-1, 2)
        return dataclasses.replace(
            self,
            centres=self.centres + _STEP * velocities,
            velocities=velocities,
            _earlier=dict(zip(keys.tolist(), z.tolist(), strict=True)),
        )

    @property
    def _inverse_mass(self) -> np.ndarray:
        return np.repeat(1 / self.masses, 2)

    @property
    def _falling(self) -> np.ndarray:
        """The velocities after a step with no contact."""
        return (self.velocities - [0, _GRAVITY * _STEP]).ravel()

    @functools.cached_property
    def _contacts(self) -> _Contacts:
        """The floor and the two walls count as three more discs, which cannot move."""
        centres = self.centres
        radii = self.radii
        count = len(radii)
        reach = _MARGIN + 2 * _STEP * np.hypot(*self.velocities.T).max()
        pairs = scipy.spatial.KDTree(centres).query_pairs(
            2 * radii.max() + reach, output_type="ndarray"
        )
        apart = centres[pairs[:, 0]] - centres[pairs[:, 1]]
        distances = np.hypot(*apart.T)
        disc, wall = np.divmod(np.arange(3 * count), 3)
        inwards = np.array([[0.0, 1], [1, 0], [-1, 0]])[wall]
        clearances = np.sum(inwards * centres[disc], axis=1) + self.width * (wall == 2)

        first = np.r_[pairs[:, 0], disc]
        second = np.r_[pairs[:, 1], count + wall]
        gaps = np.r_[distances - radii[pairs[:, 1]], clearances] - radii[first]
        keys = first * (count + 3) + second
        normals = np.r_[apart / distances[:, None], inwards]
        near = np.flatnonzero(gaps < reach)
        near = near[np.argsort(keys[near])]
        columns = 2 * np.c_[first, first, second, second][near] + [0, 1, 0, 1]
        rows = np.repeat(np.arange(len(near)), 4)
        values = np.c_[normals, -normals][near]
        shape = len(near), 2 * (count + 3)
        J = scipy.sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=shape)
        return _Contacts(keys[near], J[:, : 2 * count], gaps[near])
