"""The search space: which fields of a method are tuned, and in what form."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._methods import PSOR, RATMMS, Schedule, Sweep
from .._methods.sweep import CONSTANT, DOMAINS
from .._pytree import STATIC, PyTree

Form = Literal["scalar", "row", "sweep"]
Fields = dict[str, Form]
Offsets = dict[str, Any]

_LEAST = {"positive": 1e-3, "non-negative": 0.0, "real": -np.inf}


class Space(PyTree):
    """Methods near `origin`: each tuned field is its value there plus `unit` times an offset."""

    origin: Sweep
    unit: Array
    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    @staticmethod
    def around(method: Sweep, names: Iterable[str], dtype: np.dtype) -> "Space":
        unit = 1.0
        if isinstance(method, PSOR):  # The closer ω is to 2, the less it takes to spoil it.
            omega = method.omega.tail if isinstance(method.omega, Schedule) else method.omega
            unit = np.clip(2 - np.mean(omega), 0.02, 1.0)
        origin = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), method)
        return Space(origin, jnp.asarray(unit, dtype), tuple(names))

    def zero(self) -> Offsets:
        return {name: jax.tree.map(np.zeros_like, vars(self.origin)[name]) for name in self.names}

    def method(self, offsets: Offsets) -> Sweep:
        def value(name: str) -> Any:
            return jax.tree.map(
                lambda x, d: x + self.unit * d, vars(self.origin)[name], offsets[name]
            )

        return self.origin._replace(**{name: value(name) for name in self.names})

    def project(self, offsets: Offsets) -> Offsets:
        """The nearest offsets for which every field lies in its domain."""

        def clip(name: str) -> Any:
            def leaf(x: Array, d: Array) -> Array:
                return jnp.maximum(d, (jnp.minimum(x, _LEAST[DOMAINS[name]]) - x) / self.unit)

            return jax.tree.map(leaf, vars(self.origin)[name], offsets[name])

        return {name: clip(name) for name in self.names}


def updated(method: Sweep, source: Sweep, names: Iterable[str]) -> Sweep:
    """`method` with those fields taken from `source`, as plain host values."""

    def plain(name: str) -> Any:
        least = 0.0 if DOMAINS[name] == "non-negative" else -np.inf
        value = jax.tree.map(lambda x: np.maximum(np.asarray(x, float), least), vars(source)[name])
        return Schedule(value.values, value.tail) if isinstance(value, Schedule) else value

    return replace(method, **{name: plain(name) for name in names})


def replace(method: Any, **changes: Any) -> Any:
    return dataclasses.replace(method, **changes)


def resolve_fields(method: Sweep, fields: Mapping[str, Form] | Iterable[str] | None) -> Fields:
    available = [name for name in method._fields() if name in DOMAINS]
    if fields is None:
        if isinstance(method, RATMMS):
            return {"theta": "scalar", "omega3": "row"}
        return {name: "scalar" for name in available if name in ("alpha", "omega", "omega2")}
    if not isinstance(fields, Mapping):
        fields = dict.fromkeys([fields] if isinstance(fields, str) else fields, "scalar")
    chosen: Any = dict(fields)
    if not chosen:
        raise ValueError("fields is empty, so there is nothing to tune")
    for name, form in chosen.items():
        if name not in available:
            raise ValueError(f"{type(method).__name__} has no field {name!r}; it has {available}")
        if form not in ("scalar", "row", "sweep"):
            raise ValueError(f'{name} can be tuned as "scalar", "row" or "sweep", not {form!r}')
        if form == "sweep" and name in CONSTANT:
            raise ValueError(f"{name} cannot change from sweep to sweep")
    return chosen


def explicit(method: Sweep, names: Iterable[str]) -> Sweep:
    """The same iteration, with a value in each of those fields that were None."""
    given = method._fields()
    alpha = given.get("alpha", 1.0)
    half = jax.tree.map(lambda alpha: 0.5 / alpha, alpha)
    defaults = {"beta": alpha, "momentum": 0.0, "omega": half, "omega2": half}
    return replace(method, **{name: defaults[name] for name in names if given[name] is None})


def widened(method: Sweep, fields: Fields, n: int, sweeps: int) -> Sweep:
    """The same iteration, with each scalar spread over the rows or the sweeps as `fields` asks."""

    def widen(value: Any, form: Form) -> Any:
        if form == "scalar" or isinstance(value, Schedule) or np.ndim(value):
            return value
        return np.full(n, value) if form == "row" else Schedule(np.full(sweeps, value), value)

    return replace(method, **{name: widen(vars(method)[name], f) for name, f in fields.items()})


def require_forms(method: Sweep, fields: Fields) -> None:
    for name, form in fields.items():
        value = vars(method)[name]
        held = "sweep" if isinstance(value, Schedule) else "row" if np.ndim(value) else "scalar"
        if "scalar" not in (held, form) and held != form:
            raise ValueError(f"{name} is given per {held}, so it cannot be tuned per {form}")
