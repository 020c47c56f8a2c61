"""MATLAB's formats up to version 7. Sizes are checked before any data is read."""

import contextlib
import functools
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from ._files import FileError, require_size
from ._variables import Variable, Variables

_COMPRESSED, _SPARSE = 15, 5


class _Element(NamedTuple):
    sparse: bool
    size: int


def mat_variables(path: Path) -> Variables:
    listed, variables = scipy.io.whosmat(path), {}
    elements = _elements(path) if scipy.io.matlab.matfile_version(path)[0] else iter(())
    for name, shape, kind in listed:
        element = next(elements, _Element(kind == "sparse", 0))
        load = functools.partial(_load, path, name, shape, element)
        fields = {}
        if kind == "struct" and shape == (1, 1):
            # A struct that cannot be read must not stand in the way of the other variables.
            with contextlib.suppress(FileError, ValueError, TypeError):
                fields = dict(_fields(name, load()))
        variables |= fields or {name: Variable(shape, load)}
    return variables


def _load(path: Path, name: str, shape: tuple[int, ...], element: _Element) -> Any:
    require_size(shape, element.size // 16 if element.sparse else None)
    require_size(shape, element.size // 16)
    return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]


def _fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray) or scipy.sparse.issparse(value):
        yield name, Variable(value.shape, lambda: value)


def _elements(path: Path) -> Iterator[_Element]:
    """What `whosmat` leaves out: whether a logical is sparse, and each variable's full size."""
    with open(path, "rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        while len(head := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", head)
            end, start = file.tell() + size, file.read(min(size, 1024))
            head = (
                zlib.decompressobj().decompress(start, 20) if kind == _COMPRESSED else head + start
            )
            _, size, _, _, flags = struct.unpack(f"{order}5I", head[:20])
            yield _Element(flags & 0xFF == _SPARSE, size)
            file.seek(end)
