"""NumPy's formats. Sizes are checked before any data is read."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from ._files import FileError, require_size
from ._variables import Variable, Variables, no_numbers


def read_npy(file: IO[bytes]) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise FileError("holds pickled Python objects, which are never loaded")
    require_size(shape, math.prod(shape) * max(dtype.itemsize // 8, 1))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def npz_variables(path: Path) -> Variables:
    def member(name: str, read: Any = read_npy) -> Any:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            return read(file)

    def variable(name: str) -> Variable:
        shape, dtype = member(name, _header)
        if dtype.kind in "biuf":
            return Variable(shape, functools.partial(member, name))
        return no_numbers(name, "pickled objects" if dtype.hasobject else str(dtype))

    def sparse() -> Any:
        require_size(member("shape"), max(member(name).size for name in names))
        return scipy.sparse.load_npz(path)

    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise FileError("is a zip archive with no NumPy arrays; save a spreadsheet as CSV")
    if {"format", "shape", "data"} <= set(names):
        return {"": Variable((), sparse)}
    return {name: variable(name) for name in names}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
