"""Methods that repeat one cheap map. They can be unrolled and tuned, and may diverge or stall."""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple

from .._constraints import Box, Constraints
from .._linear import SplitLayout
from .._operators import Vector
from .._support.arrays import Array
from .._support.pytree import STATIC
from .base import Method
from .problem import AnyProblem

Ordering = Literal["natural", "multicolour"]

LEAST_MARGIN = 1e-4  # Of the tolerance, this is about what a factorisation leaves in float64.


class State(NamedTuple):
    """An iterate z within the bounds, its w = Az + q, and what else the method carries along."""

    z: Vector
    w: Vector
    memory: Any = None


class Iteration(Method, internal=True):
    _sets: ClassVar = (Box,)
    _cost: ClassVar[int] = 1
    """The work of a step, in products with A."""

    def _given(self, constraints: Constraints) -> "Iteration":
        """What runs in its place under these constraints."""
        return self

    def _start(self, problem: AnyProblem, z: Array, w: Array | None) -> State:
        """The state at z. A cold start has no w."""
        raise NotImplementedError

    def _step(self, problem: AnyProblem, state: State, k: Array) -> State:
        """The state after step k, counted from 0. The w of `state` may have been dropped."""
        raise NotImplementedError

    @property
    def _can_drop_w(self) -> bool:
        """Whether a sample of the rows of `_slack` costs less than the w of a step."""
        return False

    def _slack(self, problem: AnyProblem, state: State) -> Vector:
        """The w of a state that has dropped it, in a form whose rows can be had one by one."""
        return problem.affine(state.z)

    def _window(self, k: Array) -> Array | int:
        """The number of steps from step k to the next review."""
        return 32

    def _refreshed(self, problem: AnyProblem, state: State, k: Array) -> State | None:
        """Before a review, if its steps update w by a recurrence: a state whose w is Az + q."""
        return None

    def _distance(self, problem: AnyProblem, state: State) -> Array | None:
        """An estimate of how far z is from the solution, if its steps give one."""
        return None

    def _review(self, problem: AnyProblem, state: State, k: Array, error: Array) -> State:
        """Work too costly to do at every step."""
        return state


class Relaxation(Iteration, internal=True):
    """An iteration that divides by the diagonal, and can hand over to safer ones."""

    safeguard: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)


class Sweep(Relaxation, internal=True):
    """An iteration whose step is one pass over the rows, in the order of its `ordering` field."""

    def __post_init__(self) -> None:
        vars(self)["ordering"] = checked_ordering(vars(self)["ordering"])
        super().__post_init__()

    @property
    def _layout(self) -> SplitLayout:
        return SplitLayout(coloured=vars(self)["ordering"] == "multicolour")

    @property
    def _can_drop_w(self) -> bool:
        return True


def checked_ordering(ordering: str) -> Ordering:
    if ordering in ("multicolour", "multicolor"):
        return "multicolour"
    if ordering != "natural":
        raise ValueError(f'ordering must be "natural" or "multicolour", not {ordering!r}')
    return ordering
