"""The interface between a method and the loop that runs it."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .._operators import Storage, Vector
from .._pytree import PyTree
from .problem import Problem


class State(NamedTuple):
    """An iterate z within the bounds, its w = Az + q, and what else the method carries along.

    `halted` says that further steps are of no use.
    """

    z: Vector
    w: Vector
    memory: Any = None
    halted: Array | bool = False


class Method(PyTree):
    """A way to solve an LCP. Methods are immutable pytrees and compare by value."""

    _margin: ClassVar[float] = 1.0
    """The loop runs on until the residual is this fraction of the tolerance."""

    def _start(self, problem: Problem[Any], z: Array, w: Array | None) -> State:
        """The state at z. A cold start has no w."""
        return State(z, problem.at_origin(z) if w is None else w)

    def _step(self, problem: Problem[Any], state: State, k: Array) -> State:
        """The state after step k, counted from 0."""
        raise NotImplementedError

    def _slack(self, problem: Problem[Any], state: State) -> Vector:
        """The w of a state that has dropped it."""
        return problem.affine(state.z)

    def _limit(self, n: int) -> int:
        """The default limit on the number of steps."""
        raise NotImplementedError

    def _window(self, k: Array) -> Array | int:
        """The number of steps from step k to the next review."""
        return 1

    def _review(self, problem: Problem[Any], state: State, k: Array, error: Array) -> State:
        """Work too costly to do at every step."""
        return state

    def _finish(self, problem: Problem[Any], state: State) -> State | None:
        """A last candidate, which replaces the best iterate if it is better."""
        return None

    def _is_spent(self, state: State) -> Array | bool:
        """Whether the method has done all it can, so that rounding may be blamed for the rest."""
        return True

    def _ray(self, problem: Problem[Any], state: State) -> Array | None:
        """A direction that may prove the problem infeasible."""
        return None

    def _admits(self, problem: Problem[Any]) -> Array | bool:
        """Whether the parameters are valid, and the method can take this problem."""
        return True

    def _arranged(self, storage: Storage) -> Self:
        """The method with its per-row parameters in the storage's row order."""
        return self

    def __eq__(self, other: object) -> bool:
        (mine, structure), (theirs, other_structure) = map(jax.tree.flatten, (self, other))
        return structure == other_structure and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))
