"""Which fields of a method are tuned, and in what form."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .._methods import Form, Method, Schedule, form_of, parameters
from . import priors

Fields = dict[str, Form]


def resolve_fields(
    method: Method, fields: Mapping[str, Form] | Iterable[str] | None, ragged: bool
) -> Fields:
    """The caller's choice, checked. A field that varies already keeps its form."""
    declared = parameters.declared(method)
    kind = type(method).__name__
    if fields is None:
        fields = priors.default_fields(method, ragged)
    if isinstance(fields, Mapping):
        chosen: Fields = {name: fields[name] for name in fields}
    else:
        chosen = dict.fromkeys([fields] if isinstance(fields, str) else fields, "scalar")
    if not chosen:
        raise ValueError("fields is empty, so there is nothing to tune")
    held: Fields = {name: form_of(value) for name, value in parameters.values(method).items()}
    for name, form in chosen.items():
        if name not in declared:
            raise ValueError(f"{kind} has no field {name!r}; it has {list(declared)}")
        if form not in ("scalar", "row", "sweep"):
            raise ValueError(f'{name} can be tuned as "scalar", "row" or "sweep", not {form!r}')
        if form not in declared[name].forms:
            raise ValueError(f"{name} cannot change from {form} to {form}")
        if "scalar" not in (held[name], form) and held[name] != form:
            raise ValueError(f"{name} is given per {held[name]}, so it cannot be tuned per {form}")
    if ragged and (rows := [name for name in held if "row" in (held[name], chosen.get(name))]):
        raise ValueError(
            f"{rows[0]} would have a value for each row, but the matrices of this family differ in "
            'size or sparsity pattern; tune it as "scalar" or "sweep"'
        )
    return {name: held[name] if form == "scalar" else form for name, form in chosen.items()}


def changed(method: Method, values: Mapping[str, Any]) -> Method:
    return parameters.checked(parameters.replaced(method, values))


def guarded(method: Method, on: bool) -> Method:
    """With the safeguard on or off, if the method has one."""
    return method._replace(safeguard=on) if "safeguard" in method._fields() else method


def explicit(method: Method, names: Iterable[str]) -> Method:
    """The same iteration, with a value in each of those fields that were None."""
    return changed(
        method,
        {n: priors.implied(method, n) for n in names if parameters.values(method)[n] is None},
    )


def spread(method: Method, fields: Fields, n: int, sweeps: int) -> Method:
    """The same iteration, with each field over all n rows, or at least so many sweeps.

    All that a search tries then have one shape, and share their compiled programs.
    """

    def widened(value: Any, form: Form) -> Any:
        if form == "row":
            return np.broadcast_to(value, n)
        if form == "scalar":
            return value
        values, tail = (value.values, value.tail) if form_of(value) == "sweep" else ([], value)
        return Schedule(np.r_[values, np.full(max(sweeps - len(values), 0), tail)], tail)

    given = parameters.given(method)
    return changed(method, {k: widened(given[k], f) for k, f in fields.items() if k in given})


def compact(method: Method, source: Method, names: Iterable[str]) -> Method:
    """`method` with those fields taken from `source`, each in the shortest form that holds it."""

    def shortest(name: str) -> Any:
        least = 0.0 if parameters.declared(method)[name].domain == "non-negative" else -np.inf
        value = parameters.values(source)[name]
        value = jax.tree.map(lambda x: np.maximum(np.asarray(x, float), least), value)
        if not isinstance(value, Schedule):
            return value if np.ptp(value) else value.flat[0]
        varied = np.flatnonzero(value.values != value.tail)
        return (
            Schedule(np.asarray(value.values)[: varied[-1] + 1], value.tail)
            if len(varied)
            else value.tail
        )

    return changed(method, {name: shortest(name) for name in names})
