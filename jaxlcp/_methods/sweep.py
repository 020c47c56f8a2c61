"""What the sweeping methods share: a row order, and the need for a positive diagonal."""

import dataclasses
from typing import Any, ClassVar, Literal

from jax import Array

from .._linear import Layout
from .._support.pytree import STATIC
from .base import Method, State
from .problem import Problem

Ordering = Literal["natural", "multicolour"]


class Relaxation(Method, internal=True):
    """A method that divides by the diagonal, and can hand over to safer ones."""

    safeguard: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    def _require_fit(self, n: int, least_diagonal: tuple[float, int] | None) -> None:
        super()._require_fit(n, least_diagonal)
        if least_diagonal is not None and not least_diagonal[0] > 0:
            raise ValueError(
                f"{type(self).__name__} needs A's diagonal to be positive (with no method named, "
                "solve takes any diagonal); found {} at index {}".format(*least_diagonal)
            )

    def _admits(self, problem: Problem[Any]) -> Array:
        return (problem.diagonal > 0).all() & super()._admits(problem)


class Sweep(Relaxation, internal=True):
    """A method whose step is one pass over the rows."""

    _coasts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if vars(self)["ordering"] == "multicolor":
            vars(self)["ordering"] = "multicolour"
        if self._layout not in ("natural", "multicolour"):
            raise ValueError(f'ordering must be "natural" or "multicolour", not {self._layout!r}')
        super().__post_init__()

    @property
    def _layout(self) -> Layout:
        return vars(self)["ordering"]

    def _restart(self, problem: Problem[Any], z: Array, w: Array) -> State:
        """The state at a z that a smoother is handed. Only at a bound is w still near."""
        held = (z <= problem.low) | (z >= problem.high)
        return self._start(problem, z, problem.xp.where(held, w, 0))
