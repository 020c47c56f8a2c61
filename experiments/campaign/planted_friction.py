"""A planted problem whose first rows are contacts with Coulomb friction."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.linalg

from .. import _coulomb
from .planted import RANK, Planted

_DIFFERENCE = 1e-5  # Of slopes that are exact, for a second derivative.
_POLISHES = 6  # Newton steps, from a point that is claimed to be near a solution.


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlantedFriction(Planted):
    """The bounds of the contacts' rows are infinite. Any other solution is as good as z."""

    mu: np.ndarray
    d_mu: np.ndarray
    dimension: int

    def restated(self, **units: Any) -> Self:
        """A contact's tangents share their units, and its impulse has no other origin."""
        rows = np.arange(len(self.z))
        is_later = rows >= self._rows
        twin = np.where(~is_later & (rows % self.dimension == 2), rows - 1, rows)
        units = {name: np.broadcast_to(v, rows.shape)[twin] for name, v in units.items()}
        return super().restated(**units | {"shift": units.get("shift", 0) * is_later})

    def arrays(self) -> dict[str, np.ndarray]:
        normal, tangent = self._contacts(np.broadcast_to(self.columns, self.z.shape)).T[:2]
        ratio = normal / tangent
        return super().arrays() | {"mu": self.mu * ratio, "d_mu": self.d_mu * ratio}

    def nearest(self, found: np.ndarray) -> Self | None:
        z = found * self.columns - self.shift
        q = self.w - self.A @ self.z
        for _ in range(_POLISHES):
            there = dataclasses.replace(self, z=z, w=self.A @ z + q)
            residual = z - there._projected(there._x, self.mu, self.lower, self.upper)
            if abs(residual).max() <= len(z) * np.finfo(float).eps * max(abs(z).max(), 1):
                return there
            z = z - there._inverse @ residual
        return None

    @property
    def _rows(self) -> int:
        return self.dimension * len(self.mu)

    def _contacts(self, v: np.ndarray) -> np.ndarray:
        return v[: self._rows].reshape(-1, self.dimension)

    @functools.cached_property
    def _weight(self) -> np.ndarray:
        own = _coulomb.stiffness(self.A[: self._rows, : self._rows], len(self.mu))
        return 1 / np.r_[own, self.A.diagonal()[self._rows :]]

    @property
    def _x(self) -> np.ndarray:
        return self.z - self._weight * self.w

    def _projected(self, x: Any, mu: Any, lower: Any, upper: Any) -> np.ndarray:
        """In the states that it has at z."""
        states = _coulomb.states(self._contacts(self._x), self.mu)
        later = np.where(self._x <= self.lower, lower, np.where(self._x >= self.upper, upper, x))
        return np.r_[_coulomb.project(self._contacts(x), mu, states).ravel(), later[self._rows :]]

    @functools.cached_property
    def _derivative(self) -> Any:
        own = _coulomb.derivative(self._contacts(self._x), self.mu).toarray()
        free = (self.lower < self._x) & (self._x < self.upper)
        return scipy.linalg.block_diag(own, np.diag(free[self._rows :]))

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        identity = np.eye(len(self.z))
        matrix = identity + self._derivative @ (
            self._weight[:, None] * (self.A @ identity) - identity
        )
        return np.linalg.pinv(matrix, RANK)

    @functools.cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        return (self._inverse @ self._derivative * self._weight).__matmul__

    def _is_clear(self, in_z: np.ndarray, in_w: np.ndarray) -> bool:
        x = self._contacts(self._x)
        in_x = self._contacts(in_z + self._weight * in_w).max(axis=1)
        to_edge = abs(np.linalg.norm(x[:, 1:], axis=1) - self.mu * x[:, 0])
        gap = np.where(x[:, 0] > 0, np.minimum(x[:, 0], to_edge), -x[:, 0])
        return bool(np.all(gap > in_x)) and super()._is_clear(in_z, in_w)

    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """From differentiating z = P(z − w), once and twice."""

        def along(dx: Any, t: float) -> np.ndarray:
            """The slope of P on a straight line, as x and the set move."""
            s = t + 1j * _coulomb.COMPLEX_STEP
            bounds = (bound + s * self.d_bounds for bound in (self.lower, self.upper))
            moved = self._projected(self._x + s * dx, self.mu + s * self.d_mu, *bounds)
            return np.imag(moved) / _coulomb.COMPLEX_STEP

        forcing = self.dq + self.dA @ self.z
        dz = self._inverse @ along(-self._weight * forcing, 0)
        dx = dz - self._weight * (forcing + self.A @ dz)
        h = _DIFFERENCE / max(abs(dx).max(), 1)
        curvature = (along(dx, h) - along(dx, -h)) / (2 * h)
        return dz, self._inverse @ curvature - self._solve(2 * (self.dA @ dz))
