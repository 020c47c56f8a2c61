"""Finds a file's format from its content."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ._fclib import with_fclib
from ._files import FileError, read_text
from ._harwell_boeing import HARWELL_BOEING, read_harwell_boeing
from ._hdf5 import hdf5_variables
from ._matlab import mat_variables
from ._matrix_market import BANNER, read_matrix_market
from ._numpy import npz_variables, read_npy
from ._octave import OCTAVE, octave_variables
from ._variables import Variable, Variables

_HDF5 = b"\x89HDF"


@contextlib.contextmanager
def opened(path: Path, read_table: Callable[[str], Any]) -> Iterator[Variables]:
    """The file's arrays. `read_table` gets the text of a plain table."""
    with open(path, "rb") as file:
        start = file.read(4100)
    if start.startswith(b"PK\x03\x04"):
        yield npz_variables(path)
    elif start.startswith(b"MATLAB 7.3") or any(
        start[offset : offset + 4] == _HDF5 for offset in (0, 512, 1024, 2048, 4096)
    ):
        with hdf5_variables(path) as variables:
            yield with_fclib(variables)
    elif start.startswith(b"Octave-1-"):
        raise FileError("is in Octave's binary format; save it with -v7, -hdf5 or -text")
    elif start.startswith(b"MATLAB 5.0 MAT-file") or _is_version_4(path, start):
        yield mat_variables(path)
    elif start.startswith(b"\x93NUMPY"):
        with open(path, "rb") as file:
            yield {"": Variable((), lambda: read_npy(file))}
    elif OCTAVE.search(text := read_text(path), 0, 4096):
        yield octave_variables(text)
    else:
        yield {"": Variable((), lambda: _read_text(path, text, read_table))}


def _is_version_4(path: Path, start: bytes) -> bool:
    """It has no signature. A gzipped file, or text in UTF-16 with its mark, has zero bytes too."""
    other = start.startswith((b"\x1f\x8b", b"\xff\xfe", b"\xfe\xff"))
    return path.suffix.lower() == ".mat" and 0 in start[:520] and not other


def _read_text(path: Path, text: str, read_table: Callable[[str], Any]) -> Any:
    if banner := BANNER.search(text, 0, 4096):
        return read_matrix_market(text, banner)
    if ".mtx" in path.name.lower():  # Its size line would pass for a row of a table.
        raise FileError("line 1: expected the %%MatrixMarket banner")
    if head := HARWELL_BOEING.match(text, 0, 4096):
        return read_harwell_boeing(text, head)
    return read_table(text)
