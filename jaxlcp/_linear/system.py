"""The one question that every linear solver answers."""

from typing import NamedTuple

import jax
import numpy as np

from .._operators import Components, Storage
from .._support.arrays import Array, Map

Solver = Map
"""From a right-hand side to the solution."""

FEW_BOUNDS = 0.1
"""As a share of the rows. Contact on the surface of a mesh stays below it."""


class Usage(NamedTuple):
    """What a solve on the host will ask: which rows have bounds, and about how many blocks."""

    bounded: np.ndarray
    steps: int


def are_few(bounded: np.ndarray) -> bool:
    """With bounds on so few rows, it is nearly linear, and a step can factorise only those."""
    return int(np.count_nonzero(bounded)) < FEW_BOUNDS * bounded.size


class System(Storage):
    """A matrix whose principal blocks can be solved with, for Newton steps and adjoints."""

    def solver(self, free: Array, shift: Array, scale: Array) -> Solver:
        """The map from b to the x with (A + diag(shift))x = b on `free` rows, and 0 elsewhere.

        `scale` holds the 1-norms of A's rows. A singular block gives a non-finite or inaccurate x,
        never an exception.
        """
        raise NotImplementedError

    def for_one_solve(self, is_definite: Array) -> "System":
        """The same, for solvers that are each called once.

        If the blocks are taken to be symmetric and definite, any other may give NaN.
        """
        return self

    def affine(self, z: Array, q: Array, components: Components) -> Array:
        """Az + q, as accurately as this system can."""
        return self.matvec(z) + q

    def transposed_magnitude(self, v: Array) -> Array:
        """|A|ᵀv."""
        return jax.linear_transpose(self.magnitude, v)(v)[0]
