"""The parameter file: a method as versioned JSON."""

import json
from typing import Any

import numpy as np

from .._methods import ATMMS, GMMS, GTMMS, MMS, PSOR, RATMMS, TMMS, Schedule, Sweep
from ._files import FileError, PathLike, atomic, read_text, reading

_FORMAT = "jaxlcp-method"
_VERSION = 1
_METHODS = {kind.__name__: kind for kind in (RATMMS, ATMMS, GTMMS, GMMS, TMMS, MMS, PSOR)}


def save_method(path: PathLike, method: Sweep) -> None:
    """Write a sweeping method, such as `tuned.method`, exactly and atomically."""
    if type(method) not in _METHODS.values():
        raise TypeError(f"expected one of {', '.join(_METHODS)}, not {type(method).__name__}")
    method._require_domains()
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "method": type(method).__name__,
        "fields": {name: _encode(value) for name, value in method._fields().items()},
    }
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    with atomic(path) as file:
        file.write(text.encode())


def load_method(path: PathLike) -> Sweep:
    """Read a method that `save_method` wrote, in this or any earlier release."""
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
        name, fields = document.get("method"), document.get("fields")
        if name not in _METHODS or not isinstance(fields, dict):
            raise FileError(f'needs a "method" out of {", ".join(_METHODS)}, and its "fields"')
        if missing := _METHODS[name]()._fields().keys() - fields.keys():
            raise FileError(f"lacks the fields {sorted(missing)}")
        values: Any = {k: Schedule(**v) if isinstance(v, dict) else v for k, v in fields.items()}
        return _METHODS[name](**values)


def _encode(value: Any) -> Any:
    if isinstance(value, Schedule):
        return {"values": _encode(value.values), "tail": _encode(value.tail)}
    return value if value is None or isinstance(value, str) else np.asarray(value).tolist()
