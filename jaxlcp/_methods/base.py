"""The base of all methods."""

import dataclasses
import inspect
from typing import Any, ClassVar

import jax
import numpy as np

from .._constraints import Constraints
from .._linear import Layout, ProductLayout
from .._operators import Storage
from .._support.pytree import STATIC, PyTree
from . import parameters
from .problem import Problem
from .registry import register


class Method(PyTree):
    """A way to solve an LCP. Methods are immutable pytrees and compare by value.

    For a method of your own, subclass this, declare its fields as in a dataclass, and write `step`.
    It then works with `solve`, `unroll`, `tune`, `grad` and `io.save_method`. A float field is a
    parameter, whose domain `Method.parameter` can narrow. A bool, int or str field is static.

    >>> class Jacobi(jaxlcp.Method):
    ...     omega: float = jaxlcp.Method.parameter(0.8, "positive")
    ...
    ...     def step(self, problem, z, w, memory):
    ...         return z - self.omega * w / problem.diagonal, memory
    >>> jaxlcp.solve([[2, 1], [1, 2]], [-4, 1], Jacobi()).z.round(6).tolist()
    [2.0, 0.0]
    """

    parameter = staticmethod(parameters.parameter)

    _code: ClassVar[int]  # The position of the method's name in the registry.
    _sets: ClassVar[tuple[type[Constraints], ...]] = (Constraints,)
    """The kinds of constraints that it takes. One that only projects takes any."""

    _suits_changes: ClassVar[bool] = False
    """It can solve for the change from its start instead of z, and that change keeps its digits."""

    _margin: ClassVar[float] = 1.0
    """While it gains, the loop runs on until the residual is this fraction of the tolerance."""

    def __init_subclass__(cls, name: str | None = None, internal: bool = False) -> None:
        inherited = getattr(cls, "__dataclass_fields__", {})
        for field, hint in inspect.get_annotations(cls).items():
            default = vars(cls).get(field)
            if field.startswith("_") or "ClassVar" in str(hint) or field not in vars(cls):
                continue
            if isinstance(default, dataclasses.Field):
                continue
            if field in inherited:
                metadata = inherited[field].metadata
                kw_only = inherited[field].kw_only
                declared = dataclasses.field(default=default, metadata=metadata, kw_only=kw_only)
            elif isinstance(default, float) or hint in (float, "float"):
                declared = parameters.parameter(default)
            else:
                declared = dataclasses.field(default=default, metadata=STATIC)
            setattr(cls, field, declared)
        super().__init_subclass__()
        cls._code = register(cls, name or cls.__name__, nameable=not internal)

    def start(self, problem: Problem[Storage], z: jax.Array) -> Any:
        """The `memory` for the first step: any pytree of arrays. By default there is none."""
        return None

    def step(
        self, problem: Problem[Storage], z: jax.Array, w: jax.Array, memory: Any
    ) -> tuple[jax.Array, Any]:
        """The next z, which is then clipped to the bounds, and the next `memory`.

        It is traced by JAX. Here w = Az + q, and `problem` has `q`, `diagonal`, the bounds `low`
        and `high`, `affine(z)` = Az + q and `project(z)`, and the caller's `x0` or None. A
        `Schedule` arrives as one value.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a step(problem, z, w, memory)")

    @property
    def _layout(self) -> Layout:
        """How its steps want the matrix held."""
        return ProductLayout()

    @property
    def _omega1(self) -> Any:
        """The Ω₁ with which a start x⁰ stands for z⁰ = Ω₁(|x⁰| + x⁰)."""
        return 1.0

    def _limit(self, n: int) -> int:
        """The default limit on the number of steps."""
        return 10_000

    def __post_init__(self) -> None:
        if self._names:  # Each plan makes several methods that have no fields.
            parameters.normalise(self)

    def __eq__(self, other: object) -> bool:
        (mine, structure), (theirs, other_structure) = map(jax.tree.flatten, (self, other))
        return structure == other_structure and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))
