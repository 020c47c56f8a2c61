"""A user's method, as the loops run it."""

import dataclasses

import jax.numpy as jnp

from .._constraints import ORTHANT, Constraints
from .._linear import TwoWayLayout
from .._operators import join
from .._support.arrays import Array
from .._support.pytree import STATIC
from . import parameters
from .base import Method
from .iteration import Iteration, Ordering, State, checked_ordering
from .problem import AnyProblem


class SplittingMethod(Method, internal=True):
    """A `Method` of your own that uses the splitting A = D − L − U, and so needs A's entries.

    Its `problem` also has the products `L(v)` and `U(v)`, and two triangular solves for a diagonal
    d of your choice: `solve_forward(d, b)` is (d − L)⁻¹b, and `solve_backward(d, b)` is (d − U)⁻¹b.
    `sweep(z, omega)` is one sweep of `PSOR`. With friction it goes by contacts, and is the only one
    of the five that can be used.

    Attributes:
        ordering: Keyword only. The order of the rows, "natural" or "multicolour". All vectors that
            `start` and `step` are given, per-row parameters too, are in that order.

    >>> class MGS(jaxlcp.SplittingMethod):
    ...     "The modulus-based Gauss–Seidel method, with Ω = D."
    ...
    ...     def start(self, problem, z):
    ...         return z / 2
    ...
    ...     def step(self, problem, z, w, x):
    ...         D = problem.diagonal
    ...         x += problem.solve_forward(2 * D, D * (abs(x) - x) - w)
    ...         return abs(x) + x, x
    >>> jaxlcp.solve([[2, 1], [1, 2]], [-4, 1], MGS()).z.round(6).tolist()
    [2.0, 0.0]
    """

    ordering: Ordering = dataclasses.field(default="natural", kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        vars(self)["ordering"] = checked_ordering(self.ordering)
        super().__post_init__()

    @property
    def _layout(self) -> TwoWayLayout:
        return TwoWayLayout(coloured=self.ordering == "multicolour")


class _Custom(Iteration, internal=True):
    """A user's `start` and `step`, which only ever see whole arrays."""

    method: Method

    @property
    def _can_drop_w(self) -> bool:
        return isinstance(self.method, SplittingMethod)

    def _start(self, problem: AnyProblem, z: Array, w: Array | None) -> State:
        w = problem.origin_w if w is None else w
        parts = problem.A.partition
        return State(parts(z), parts(w), self.method.start(problem, jnp.asarray(z)))

    def _step(self, problem: AnyProblem, state: State, k: Array) -> State:
        w = problem.affine(state.z) if state.w is None else state.w
        z, w = (jnp.asarray(join(v)) for v in (state.z, w))
        z, memory = parameters.at_step(self.method, k).step(problem, z, w, state.memory)
        z = problem.A.partition(problem.project(z.astype(w.dtype)))
        return State(z, problem.affine(z), memory)


def as_iteration(method: Method, constraints: Constraints = ORTHANT) -> Iteration:
    """For any method but a direct one."""
    return method._given(constraints) if isinstance(method, Iteration) else _Custom(method)
