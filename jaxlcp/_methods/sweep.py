"""What the sweeping methods share: parameters that vary by row or by sweep, and a row order."""

import dataclasses
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays import as_real, is_readable, require
from .._operators import Splitting, Storage
from .._pytree import STATIC, PyTree
from .base import Method
from .problem import Problem


class Schedule(PyTree):
    """A parameter that changes from sweep to sweep, and then stays constant.

    Attributes:
        values: The value for each of the first sweeps.
        tail: The value for all later ones.

    >>> method = jaxlcp.PSOR(omega=jaxlcp.Schedule([1.0, 1.6, 1.4], tail=1.3))
    """

    values: Any
    tail: Any

    def __post_init__(self) -> None:
        values, tail = _frozen(self.values, "values"), _frozen(self.tail, "tail")
        if np.ndim(values) != 1 or np.ndim(tail) != 0:
            raise ValueError("a Schedule needs a vector of values and a scalar tail")
        vars(self).update(values=values, tail=tail)

    def _at(self, k: Array) -> Array:
        return jnp.append(self.values, self.tail)[jnp.minimum(k, len(self.values))]


Parameter = ArrayLike | Schedule
Ordering = Literal["natural", "multicolour"]
Domain = Literal["positive", "non-negative", "real"]

DOMAINS: dict[str, Domain] = {
    "alpha": "positive",
    "beta": "non-negative",
    "gamma": "positive",
    "momentum": "real",
    "omega": "positive",
    "omega1": "positive",
    "omega2": "positive",
    "omega3": "non-negative",
    "theta": "non-negative",
}
"""The values that each parameter may take, in whichever method it appears."""

CONSTANT = ("omega1", "gamma")
"""These set the units of the iterate, so they cannot change between sweeps."""


class Sweep(Method):
    """A method whose step is one pass over the rows. It needs a positive diagonal."""

    safeguard: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    _optional: ClassVar[tuple[str, ...]] = ("beta", "momentum", "omega2")

    def __post_init__(self) -> None:
        if self._ordering == "multicolor":
            vars(self)["ordering"] = "multicolour"
        if self._ordering not in ("natural", "multicolour"):
            raise ValueError(f'ordering must be "natural" or "multicolour", not {self._ordering!r}')
        for name, value in self._fields().items():
            if name in DOMAINS and not (value is None and name in self._optional):
                if isinstance(value, Schedule) and name in CONSTANT:
                    raise ValueError(f"{name} cannot follow a Schedule")
                vars(self)[name] = value if isinstance(value, Schedule) else _frozen(value, name)
            elif name in ("fresh", "safeguard") and not isinstance(value, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {value!r}")
        self._require_domains()

    @property
    def _ordering(self) -> Any:
        return vars(self)["ordering"]

    def _parameters(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k in DOMAINS and v is not None}

    def _require_domains(self) -> None:
        for name, value in self._parameters().items():
            for leaf in filter(is_readable, jax.tree.leaves(value)):
                leaf = np.asarray(leaf)
                require(_within(name, leaf), leaf, f"{name} must be finite and {DOMAINS[name]}")

    def _require_fit(self, n: int, diagonal: np.ndarray | None, lower: Any, upper: Any) -> None:
        """Raise if the method cannot run on this problem, as far as the host can tell."""
        self._require_domains()
        name = type(self).__name__
        for field, value in self._parameters().items():
            if not isinstance(value, Schedule) and np.shape(value) not in ((), (n,)):
                raise ValueError(
                    f"{field} has shape {np.shape(value)}, but A has {n} rows: give a scalar, one "
                    "value for each row, or a Schedule. Per-row values do not carry over to "
                    "another size"
                )
        if diagonal is not None:
            advice = "(with no method named, solve takes any diagonal)"
            require(diagonal > 0, diagonal, f"{name} needs A's diagonal to be positive {advice}")

    def _admits(self, problem: Problem[Splitting]) -> Array:
        valid = jnp.all(problem.A.diagonal > 0)
        for name, value in self._parameters().items():
            for leaf in jax.tree.leaves(value):
                valid &= jnp.all(_within(name, leaf))
        return valid

    def _arranged(self, storage: Storage) -> Self:
        by_row = {
            name: storage.arrange(value)
            for name, value in self._parameters().items()
            if not isinstance(value, Schedule) and value.ndim
        }
        return self._replace(**by_row)

    def _at(self, k: Array) -> Self:
        """The method with each schedule replaced by its value for sweep k."""
        parameters = self._parameters().items()
        return self._replace(**{n: v._at(k) for n, v in parameters if isinstance(v, Schedule)})

    def _limit(self, n: int) -> int:
        return 10_000

    def _window(self, k: Array) -> Array | int:
        return 32


def _within(name: str, x: Any) -> Any:
    above = {"positive": x > 0, "non-negative": x >= 0, "real": x > -np.inf}[DOMAINS[name]]
    return above & (x < np.inf)


def _frozen(value: Any, name: str) -> Any:
    """A parameter as a float or an array that the caller can no longer change."""
    value = as_real(value, name)
    if isinstance(value, jax.Array):
        return value
    if value.ndim == 0:
        return float(value)
    value = value.astype(float)
    value.setflags(write=False)
    return value
