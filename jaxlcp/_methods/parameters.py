"""A method's numbers: their domains, and the forms that they may take."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._support.arrays import as_real, frozen
from .._support.pytree import PyTree

Domain = Literal["positive", "non-negative", "real"]
Form = Literal["scalar", "row", "sweep"]


class Schedule(PyTree):
    """A parameter that changes from sweep to sweep, and then stays constant.

    Attributes:
        values: The value for each of the first sweeps.
        tail: The value for all later ones.

    >>> method = jaxlcp.PSOR(omega=jaxlcp.Schedule([1.0, 1.6, 1.4], tail=1.3))
    """

    values: ArrayLike
    tail: ArrayLike

    def __post_init__(self) -> None:
        values, tail = as_value(self.values, "values"), as_value(self.tail, "tail")
        if np.ndim(values) != 1 or np.ndim(tail) != 0:
            raise ValueError("a Schedule needs a vector of values and a scalar tail")
        vars(self).update(values=values, tail=tail)

    def _at(self, k: Array) -> Array:
        return jnp.append(self.values, self.tail)[jnp.minimum(k, np.size(self.values))]


Parameter = ArrayLike | Schedule


class Declaration(NamedTuple):
    """What a field's metadata says about a parameter."""

    domain: Domain
    forms: tuple[Form, ...]

    def admits(self, x: Any) -> Any:
        above = (
            x >= 0
            if self.domain == "non-negative"
            else x > -np.inf
            if self.domain == "real"
            else x > 0
        )
        return above & (x < np.inf)


def parameter(
    default: float | None,
    domain: Domain = "real",
    *,
    forms: tuple[Form, ...] = ("scalar", "row", "sweep"),
) -> Any:
    """Declare a field that is checked, traced, tuned and saved.

    Args:
        default: Its value if none is given. With None, the field may be left without one.
        domain: "positive", "non-negative" or "real". Tuning stays within it.
        forms: Whether it may be a scalar, one value for each row, or a `Schedule`.
    """
    if domain not in ("positive", "non-negative", "real"):
        raise ValueError(f'domain must be "positive", "non-negative" or "real", not {domain!r}')
    return dataclasses.field(default=default, metadata={"parameter": Declaration(domain, forms)})


def form_of(value: Any) -> Form:
    return (
        "sweep" if isinstance(value, Schedule) else "row" if getattr(value, "ndim", 0) else "scalar"
    )


def as_value(value: Any, name: str) -> Any:
    """A float, or an array that the caller can no longer change."""
    value = as_real(value, name)
    if isinstance(value, jax.Array):
        return value
    return float(value) if value.ndim == 0 else frozen(value.astype(float))
