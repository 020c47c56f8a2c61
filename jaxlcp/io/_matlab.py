"""MATLAB's formats up to version 7.

SciPy reads the numbers, but only those of the one array that is asked for. Its own list of the
variables fails on a string or a table, and it builds a struct whole, at any size and depth.
"""

import contextlib
import functools
import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from ._files import FileError, require_size
from ._mat_elements import MATRIX, Stream, element
from ._variables import MAX_DEPTH, TOO_DEEP, Variable, Variables, no_numbers

_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC = range(_SPARSE, _FUNCTION)
_CLASSES = {_CELL: "cell", _STRUCT: "struct array", _CHAR: "char", _FUNCTION: "function handle"}
_INT8, _INT32, _UINT32 = 1, 5, 6
_HEADER = 128
_DAMAGE = FileError, IndexError, struct.error, zlib.error
_DAMAGED = "damaged data"


class _Array(NamedTuple):
    """An array's header. Its contents lie from `start` to `end` in its variable's stream."""

    name: str
    flags: tuple[int, ...]
    shape: tuple[int, ...]
    start: int
    end: int

    @property
    def kind(self) -> int:
        return self.flags[0] & 0xFF

    @classmethod
    def read(cls, stream: Stream) -> "_Array":
        kind, size, _ = stream.tag()
        if kind != MATRIX:
            raise FileError(f"expected an array, but found an element of type {kind}")
        end = stream.position + size
        if not size:
            return cls("", (_NUMERIC[1],), (0, 0), end, end)
        flags = stream.integers()
        shape = () if flags[0] & 0xFF == _OPAQUE else stream.integers()
        return cls(stream.data().decode("latin-1"), flags, shape, stream.position, end)


def mat_variables(path: Path) -> Variables:
    if not scipy.io.matlab.matfile_version(path)[0]:
        return {
            name: no_numbers(name, kind)
            if kind == "char"
            else Variable(shape, functools.partial(_load_version_4, path, name, shape, kind))
            for name, shape, kind in scipy.io.whosmat(path)
        }
    with contextlib.suppress(*_DAMAGE):
        variables = _listing(path, by_sizes=True)
        if all(variable.other != _DAMAGED for variable in variables.values()):
            return variables
    # Octave overstates the size of some short strings, and so of all that holds them.
    return _listing(path, by_sizes=False)


def _listing(path: Path, by_sizes: bool) -> Variables:
    variables = {}
    start = _HEADER
    with open(path, "rb") as file:
        order = "<" if file.read(_HEADER).endswith(b"IM") else ">"
        while start < path.stat().st_size:
            stream = Stream(file, start, order)
            array = _Array.read(stream)
            load = functools.partial(_load, path, start, order, array.end)
            end = stream.end
            try:
                for name, member in _members(stream, array, array.name, load, by_sizes):
                    variables.setdefault(name, member)
                if not (by_sizes or stream.inflater):
                    end = start + stream.position
            except _DAMAGE:
                variables.setdefault(array.name, no_numbers(array.name, _DAMAGED))
            start = end
    variables.pop("", None)  # It holds the insides of the file's objects.
    return variables


def _members(
    stream: Stream, array: _Array, name: str, load: Any, by_sizes: bool, depth: int = 0
) -> Iterator[tuple[str, Variable]]:
    """The array itself, or the fields of a single struct."""
    is_struct = array.kind == _STRUCT and math.prod(array.shape) == 1
    if is_struct and depth < MAX_DEPTH:
        for field in _field_names(stream):
            member = _Array.read(stream)
            yield from _members(stream, member, f"{name}.{field}", load, by_sizes, depth + 1)
        return
    if array.kind in _NUMERIC:
        yield name, Variable(array.shape, functools.partial(load, array))
    else:
        yield name, no_numbers(name, TOO_DEEP if is_struct else _CLASSES.get(array.kind, "object"))
    if not by_sizes:
        _pass_over(stream, array)
    elif depth:
        stream.skip_to(array.end)


def _field_names(stream: Stream) -> list[str]:
    width = max(stream.integers()[0], 1)
    names = stream.data().decode("latin-1")
    return [names[i : i + width].partition("\0")[0] for i in range(0, len(names), width)]


def _pass_over(stream: Stream, array: _Array) -> None:
    """Go to the true end of an array, by way of all that it holds."""
    left = 0
    while True:
        if array.start == array.end or array.kind not in (_CELL, _STRUCT, _OBJECT, _CHAR):
            stream.skip_to(array.end)
        elif array.kind == _CHAR:
            _, size, packed = stream.tag()
            stream.skip_to(stream.position + (size + -size % 8 if packed is None else 0))
        else:
            if array.kind == _OBJECT:
                stream.data()  # The name of its class.
            fields = 1 if array.kind == _CELL else len(_field_names(stream))
            left += fields * math.prod(array.shape)
        if not left:
            return
        array = _Array.read(stream)
        left = left - 1


def _load(path: Path, start: int, order: str, end: int, array: _Array) -> Any:
    """An array of the variable at `start`, which has `end` bytes, goes to SciPy as a file alone."""
    size = array.end - array.start
    count = math.prod(array.shape)
    require_size(array.shape, size // 16 if array.kind == _SPARSE else None)
    if not count:
        return np.zeros(array.shape)
    if array.kind != _SPARSE and size > 16 * (count + 2):  # Two parts of doubles, with their tags.
        raise FileError(f"an array of shape {array.shape} claims {size:,} bytes")
    with open(path, "rb") as file:
        header = file.read(_HEADER)
        stream = Stream(file, start, order)
        stream.skip_to(array.start)
        contents = stream.read(size)
        stream.verify(end)

    def integers(kind: int, values: tuple[int, ...]) -> bytes:
        return element(order, kind, struct.pack(f"{order}{len(values)}I", *values))

    head = integers(_UINT32, array.flags) + integers(_INT32, array.shape)
    head += element(order, _INT8, b"x")
    tag = struct.pack(f"{order}II", MATRIX, len(head) + size)
    alone = io.BytesIO(b"".join([header, tag, head, contents]))
    del contents
    return scipy.io.loadmat(alone, spmatrix=False)["x"]


def _load_version_4(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    require_size(shape, 0 if kind == "sparse" else None)
    return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
