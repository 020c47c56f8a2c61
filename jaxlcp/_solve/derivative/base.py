"""What the derivative asks of a problem that has been linearised at its solution."""

from typing import Protocol

from ..._constraints import Constraints
from ..._methods import Problem
from ..._operators import Storage
from ..._support.arrays import Array
from ..._support.pytree import PyTree

# The relative tolerance of an iterative solve, and the leeway for its rounding.
LIMITS = {"float64": (1e-9, 1e-4), "float32": (1e-6, 1e-3)}


class Linearisation(Protocol):
    def variation(self, z: Array) -> tuple[Array, Array]:
        """Zeros, with the derivatives that z and w have with respect to the problem."""
        ...

    def tangent(self, z: Array, forcing: Array, moved: Constraints) -> tuple[Array, Array]:
        """The changes in z and w, for one of w at a fixed z, and one of the set."""
        ...


class Lineariser(PyTree):
    """What the host has to prepare for it, before the solution is known."""

    def at(self, problem: Problem[Storage], z: Array, w: Array, sound: Array) -> Linearisation:
        """Its solves give NaN on failure, and have no work unless the solution is `sound`."""
        raise NotImplementedError
