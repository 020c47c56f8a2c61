"""The parameter file: a method as versioned JSON."""

import dataclasses
import json
from typing import Any

import numpy as np

from .._methods import NAMEABLE, Method, Schedule, parameters
from ._files import FileError, PathLike, atomic, read_text, reading

_FORMAT = "jaxlcp-method"
_VERSION = 1


def save_method(path: PathLike, method: Method) -> None:
    """Write a method, such as `tuned.method`, exactly and atomically."""
    document = {"format": _FORMAT, "version": _VERSION} | _describe(method)
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    with atomic(path) as file:
        file.write(text.encode())


def load_method(path: PathLike) -> Method:
    """Read a method that `save_method` wrote, in this or any earlier release.

    The file only picks among the classes that this process has defined. Nothing is imported.
    """
    with reading(path) as path:
        try:
            document = json.loads(read_text(path))
        except json.JSONDecodeError as error:
            raise FileError(f"line {error.lineno}: not valid JSON: {error.msg}") from None
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise FileError("is not a jaxlcp parameter file")
        if document.get("version") != _VERSION:
            raise FileError(
                f"has format version {document.get('version')!r}, but this release reads version "
                f"{_VERSION}; upgrade jaxlcp"
            )
        return _build(document)


def _describe(method: Method) -> dict[str, Any]:
    name = type(method).__name__
    known = NAMEABLE.get(name)
    # A class that was defined again, as in a notebook, still stands for its earlier instances.
    if not isinstance(method, Method) or known is None or known.__module__ != method.__module__:
        raise TypeError(f"expected one of {', '.join(NAMEABLE)}, not {type(method)}")
    parameters.require_domains(method)
    required = _required(type(method))
    fields = {k: _encode(v) for k, v in method._fields().items() if k in required or v is not None}
    return {"method": name, "fields": fields}


def _required(kind: type[Method]) -> set[str]:
    return {field.name for field in dataclasses.fields(kind) if "optional" not in field.metadata}


def _encode(value: Any) -> Any:
    if isinstance(value, Method):
        return _describe(value)
    if isinstance(value, Schedule):
        return {"values": _encode(value.values), "tail": _encode(value.tail)}
    return value if value is None or isinstance(value, str) else np.asarray(value).tolist()


def _build(description: dict[str, Any]) -> Method:
    name = description.get("method")
    fields = description.get("fields")
    if not isinstance(name, str) or name not in NAMEABLE or not isinstance(fields, dict):
        raise FileError(
            f'needs a "method" out of {", ".join(NAMEABLE)}, and its "fields"; it names {name!r}. '
            "A class of your own has to be defined or imported first"
        )
    if missing := _required(NAMEABLE[name]) - fields.keys():
        raise FileError(f"lacks the fields {sorted(missing)}")
    return NAMEABLE[name](**{field: _decode(value) for field, value in fields.items()})


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        return _build(value) if "method" in value else Schedule(**value)
    return tuple(value) if isinstance(value, list) else value
