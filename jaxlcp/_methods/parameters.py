"""A method's numbers: their domains, and the forms that they may take."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from .._operators import Storage
from .._support.arrays import Array, frozen, is_readable, namespace
from .._support.checks import as_real, require
from .._support.control import entry
from .._support.pytree import PyTree

Domain = Literal["positive", "non-negative", "real"]
Form = Literal["scalar", "row", "sweep"]
M = TypeVar("M", bound=PyTree)

NESTED = {"nested": True}
"""Metadata of a field that holds a method. Its parameters count too, as in "smoother.omega"."""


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
        values = as_value(self.values, "values")
        tail = as_value(self.tail, "tail")
        if np.ndim(values) != 1 or np.ndim(tail) != 0:
            raise ValueError("a Schedule needs a vector of values and a scalar tail")
        vars(self).update(values=values, tail=tail)

    def _at(self, k: Array) -> Array:
        xp = namespace(k)
        return entry(xp.append(self.values, self.tail), xp.minimum(k, np.size(self.values)))


Parameter = ArrayLike | Schedule


class Declaration(NamedTuple):
    """What a field's metadata says about a parameter."""

    domain: Domain
    forms: tuple[Form, ...]

    def admits(self, x: Any) -> Any:
        least = -np.inf if self.domain == "real" else 0
        return (x >= least if self.domain == "non-negative" else x > least) & (x < np.inf)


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


def added_later(field: Any) -> Any:
    """The same field, by keyword only, and optional in a file. So older calls and files hold."""
    metadata = {**field.metadata, "optional": True}
    return dataclasses.field(default=field.default, kw_only=True, metadata=metadata)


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


def declared(method: PyTree) -> dict[str, Declaration]:
    own, nested = _declarations(type(method))
    return own | {f"{f}.{k}": d for f in nested for k, d in declared(vars(method)[f]).items()}


def values(method: PyTree) -> dict[str, Any]:
    """Each declared parameter, even if it is None."""
    return {name: functools.reduce(getattr, name.split("."), method) for name in declared(method)}


def given(method: PyTree) -> dict[str, Any]:
    return {name: value for name, value in values(method).items() if value is not None}


def replaced(method: M, changes: Mapping[str, Any]) -> M:
    """The method with these parameters, unchecked."""
    fields = {}
    for name, value in changes.items():
        field, _, rest = name.partition(".")
        inner = fields.get(field, vars(method)[field])
        fields[field] = replaced(inner, {rest: value}) if rest else value
    return method._replace(**fields) if fields else method


def checked(method: M) -> M:
    """The method as its constructor would have made it."""
    nested = {field: checked(vars(method)[field]) for field in _declarations(type(method))[1]}
    return type(method)(**method._fields() | nested)


def arranged(method: M, storage: Storage) -> M:
    """The method with its per-row parameters in the storage's row order."""
    rows = {name: value for name, value in given(method).items() if form_of(value) == "row"}
    return replaced(method, {name: storage.arrange(value) for name, value in rows.items()})


def at_step(method: M, k: Array) -> M:
    """The method with each of its own schedules replaced by the value for step k."""
    schedules = {name: x._at(k) for name, x in vars(method).items() if isinstance(x, Schedule)}
    return replaced(method, schedules)


def normalise(method: Any) -> None:
    """Check a new method's fields, and make its parameters floats or read-only arrays."""
    for field in dataclasses.fields(method):
        name = field.name
        value = vars(method).get(field.name)
        if "parameter" in field.metadata and not (value is None and field.default is None):
            value = value if isinstance(value, Schedule) else as_value(value, name)
            if form_of(value) not in field.metadata["parameter"].forms:
                refused = "follow a Schedule" if form_of(value) == "sweep" else "be an array"
                raise ValueError(f"{name} cannot {refused}")
            vars(method)[name] = value
        elif isinstance(field.default, bool) and not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r}")
    require_domains(method)


def require_domains(method: PyTree) -> None:
    declarations = declared(method)
    for name, value in given(method).items():
        declaration = declarations[name]
        if isinstance(value, float) and declaration.admits(value):
            continue
        for leaf in map(np.asarray, filter(is_readable, jax.tree.leaves(value))):
            require(
                declaration.admits(leaf), leaf, f"{name} must be finite and {declaration.domain}"
            )


@functools.cache
def _declarations(kind: Any) -> tuple[dict[str, Declaration], list[str]]:
    """A class's own parameters, and its fields that hold methods."""
    fields = dataclasses.fields(kind)
    own = {f.name: f.metadata["parameter"] for f in fields if "parameter" in f.metadata}
    return own, [f.name for f in fields if "nested" in f.metadata]
