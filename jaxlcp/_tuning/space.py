"""The search space: which fields of a method are tuned, and in what form."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._methods import Form, Method, Schedule, form_of, parameters
from .._support.pytree import STATIC, PyTree
from . import priors

Fields = dict[str, Form]
Offsets = dict[str, Any]

_LEAST = {"positive": 1e-3, "non-negative": 0.0, "real": -np.inf}


class Space(PyTree):
    """Methods near `origin`: each tuned field is its value there plus `unit` times an offset.

    Offsets are in JAX's widest float, whatever the problem's, because optax's line searches keep
    their own numbers in that.
    """

    origin: Method
    unit: Array
    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    @staticmethod
    def around(method: Method, names: Iterable[str], dtype: np.dtype) -> "Space":
        origin = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), method)
        return Space(origin, jnp.asarray(priors.sensitivity(method), float), tuple(names))

    def zero(self) -> Offsets:
        values = {name: parameters.values(self.origin)[name] for name in self.names}
        return jax.tree.map(lambda x: jnp.zeros(x.shape, self.unit.dtype), values)

    def method(self, offsets: Offsets) -> Method:
        values = {name: parameters.values(self.origin)[name] for name in self.names}
        moved = jax.tree.map(lambda x, d: x + (self.unit * d).astype(x.dtype), values, offsets)
        return parameters.replaced(self.origin, moved)

    def project(self, offsets: Offsets) -> Offsets:
        """The nearest offsets for which every field lies in its domain."""

        def clip(name: str) -> Any:
            least = _LEAST[parameters.declared(self.origin)[name].domain]

            def leaf(x: Array, d: Array) -> Array:
                return jnp.maximum(d, (jnp.minimum(x, least) - x).astype(d.dtype) / self.unit)

            return jax.tree.map(leaf, parameters.values(self.origin)[name], offsets[name])

        return {name: clip(name) for name in self.names}


def changed(method: Method, values: Mapping[str, Any]) -> Method:
    return parameters.checked(parameters.replaced(method, values))


def guarded(method: Method, on: bool) -> Method:
    """With the safeguard on or off, if the method has one."""
    return method._replace(safeguard=on) if "safeguard" in method._fields() else method


def updated(method: Method, source: Method, names: Iterable[str]) -> Method:
    """`method` with those fields taken from `source`, as plain host values."""

    def plain(name: str) -> Any:
        least = 0.0 if parameters.declared(method)[name].domain == "non-negative" else -np.inf
        value = parameters.values(source)[name]
        value = jax.tree.map(lambda x: np.maximum(np.asarray(x, float), least), value)
        return Schedule(value.values, value.tail) if isinstance(value, Schedule) else value

    return changed(method, {name: plain(name) for name in names})


def resolve_fields(method: Method, fields: Mapping[str, Form] | Iterable[str] | None) -> Fields:
    declared, kind = parameters.declared(method), type(method).__name__
    if fields is None:
        fields = priors.default_fields(method)
    if isinstance(fields, Mapping):
        chosen: Fields = {name: fields[name] for name in fields}
    else:
        chosen = dict.fromkeys([fields] if isinstance(fields, str) else fields, "scalar")
    if not chosen:
        raise ValueError("fields is empty, so there is nothing to tune")
    for name, form in chosen.items():
        if name not in declared:
            raise ValueError(f"{kind} has no field {name!r}; it has {list(declared)}")
        if form not in ("scalar", "row", "sweep"):
            raise ValueError(f'{name} can be tuned as "scalar", "row" or "sweep", not {form!r}')
        if form not in declared[name].forms:
            raise ValueError(f"{name} cannot change from {form} to {form}")
        held = form_of(parameters.values(method)[name])
        if "scalar" not in (held, form) and held != form:
            raise ValueError(f"{name} is given per {held}, so it cannot be tuned per {form}")
    return chosen


def explicit(method: Method, names: Iterable[str]) -> Method:
    """The same iteration, with a value in each of those fields that were None."""
    return changed(
        method,
        {n: priors.implied(method, n) for n in names if parameters.values(method)[n] is None},
    )


def widened(method: Method, fields: Fields, n: int, sweeps: int) -> Method:
    """The same iteration, with each scalar spread over the rows or the sweeps as `fields` asks."""

    def widen(value: Any, form: Form) -> Any:
        if form == "scalar" or form_of(value) != "scalar":
            return value
        return np.full(n, value) if form == "row" else Schedule(np.full(sweeps, value), value)

    return changed(
        method, {name: widen(parameters.values(method)[name], f) for name, f in fields.items()}
    )
