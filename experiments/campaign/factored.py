"""A matrix J M⁻¹ Jᵀ + diag(compliance) that reaches the solver as its factors.

They travel in one vector, as the values of any other matrix do.
"""

from typing import Any, NamedTuple, Self

import numpy as np

import jaxlcp

_FREEDOMS = 3
_SLOTS_PER_BODY = 2


class Factored(NamedTuple):
    """The arguments of `jaxlcp.contacts`. The matrix is linear in the last two."""

    J: Any
    bodies: Any
    inverse_mass: Any
    compliance: Any

    @classmethod
    def random(cls, rng: np.random.Generator, n: int, d: int, condition: float) -> Self:
        """Only the compliance keeps it regular. Some contacts have one body on both sides."""
        J, bodies, masses, _ = _shapes(n, d)
        pairs = rng.integers([0, -1], masses[0], bodies)
        sizes = rng.uniform(0.2, 1, masses), rng.uniform(0.2, 1, n) / condition
        return cls(rng.normal(size=J) / _FREEDOMS**0.5, pairs, *sizes)

    def change(self, rng: np.random.Generator) -> Self:
        """A derivative, in which the masses and the compliance move."""
        return type(self)(self.J, self.bodies, *(x * rng.normal(size=x.shape) for x in self[2:]))

    def matrix(self) -> np.ndarray:
        touches = self.bodies[..., None] == np.arange(len(self.inverse_mass))
        J = np.einsum("csdk,csb->cdbk", self.J, touches).reshape(len(self.compliance), -1)
        return (J * self.inverse_mass.ravel()) @ J.T + np.diag(self.compliance)

    def values(self, rows: np.ndarray, columns: np.ndarray, is_change: bool) -> np.ndarray:
        """With the matrix scaled by these, of which one must be a multiple of the other."""
        J = self.J * columns.reshape(len(self.J), 1, -1, 1)
        fixed = np.r_[J.ravel(), self.bodies.ravel()] * (not is_change)
        masses = self.inverse_mass.ravel() * rows[0] / columns[0]
        return np.r_[fixed, masses, self.compliance * rows * columns]


def operator(n: int, d: int, values: Any) -> jaxlcp.Operator:
    shapes = _shapes(n, d)
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    J, bodies, masses, compliance = (
        values[end - np.prod(shape) : end].reshape(shape)
        for shape, end in zip(shapes, ends, strict=True)
    )
    return jaxlcp.contacts(J, bodies.astype(int), masses, compliance)


def _shapes(n: int, d: int) -> list[tuple[int, ...]]:
    slots = n // d
    return [(slots, 2, d, _FREEDOMS), (slots, 2), (slots // _SLOTS_PER_BODY, _FREEDOMS), (n,)]
