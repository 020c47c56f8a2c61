"""The readers: each finds a file's format from its content, and checks what it holds."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from . import _binary
from ._files import FileError, Need, PathLike, read_text, reading
from ._matrix_market import BANNER, read_matrix_market
from ._table import read_table

Matrix = np.ndarray | scipy.sparse.csr_array


def read_matrix(path: PathLike) -> Matrix:
    """A square matrix. In a file of several variables, it is the one named A or M.

    Raises:
        ValueError: For any fault in the content, naming the file and, in text, the line.
    """
    need = Need("a square matrix", lambda shape: len(shape) == 2 and shape[0] == shape[1])
    with reading(path) as path:
        matrix = _read(path, ("A", "M"), need)
        if not need.fits(matrix.shape):
            raise need.unmet(matrix.shape)
        return scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix


def read_vector(path: PathLike, n: int | None = None, *, name: str = "q") -> np.ndarray:
    """A vector, saved as a row or a column.

    Args:
        path: The file.
        n: The length that it must have, which also settles some ambiguous layouts.
        name: The variable to take from a file of several.
    """
    return _read_vector(path, n, name, by_name=False)


def read_problem(path: PathLike, q: PathLike | None = None) -> tuple[Matrix, np.ndarray]:
    """A and q, from two files or from one .mat or .npz file that holds both."""
    A: Any = read_matrix(path)
    n = A.shape[0]
    return A, _read_vector(path, n, "q", by_name=True) if q is None else read_vector(q, n)


def _read_vector(path: PathLike, n: int | None, name: str, by_name: bool) -> np.ndarray:
    def fits(shape: tuple[int, ...]) -> bool:
        is_vector = len(shape) < 2 or (len(shape) == 2 and min(shape) <= 1)
        return is_vector and n in (None, np.prod(shape))

    need = Need("a vector" if n is None else f"a vector of {n} values", fits)
    with reading(path) as path:
        vector = _read(path, (name,), need, by_name)
        if not fits(vector.shape):
            raise need.unmet(vector.shape)
        return (vector.toarray() if scipy.sparse.issparse(vector) else vector).reshape(-1)


def _read(path: Path, names: tuple[str, ...], need: Need, by_name: bool = False) -> Any:
    """The variable with one of those names or, unless `by_name`, the only array in the file."""
    wanted = " or ".join(names)

    def choose(found: list[str]) -> str:
        named = [name for name in names if name in found]
        if len(named) == 1 or (not named and len(found) == 1 and not by_name):
            return (named or found)[0]
        if len(found) == 1:
            raise FileError(f"holds only the matrix; give a second file for {wanted}")
        raise FileError(f"expected one variable named {wanted}, but found {sorted(found)}")

    with open(path, "rb") as file:
        start = file.read(520)
    if start.startswith(b"PK\x03\x04"):
        return _numeric(_binary.read_npz(path, choose))
    if b"\x89HDF" in (start[:4], start[512:516]) or start.startswith(b"MATLAB 7.3 MAT-file"):
        return _numeric(_binary.read_mat_7_3(path, choose))
    if start.startswith(b"MATLAB 5.0 MAT-file") or (path.suffix.lower() == ".mat" and 0 in start):
        return _numeric(_binary.read_mat(path, choose))
    choose([""])  # The other formats hold one array, with no name.
    if start.startswith(b"\x93NUMPY"):
        with open(path, "rb") as file:
            return _numeric(_binary.read_npy(file))
    text = read_text(path)
    if banner := BANNER.search(text, 0, 4096):
        return _numeric(read_matrix_market(text, banner))
    if ".mtx" in path.name.lower():  # Its size line would pass for a row of a table.
        raise FileError("line 1: expected the %%MatrixMarket banner")
    return read_table(text, need)


def _numeric(array: Any) -> Any:
    if array.dtype.kind not in "biuf":
        raise FileError(f"expected real numbers, but found values of dtype {array.dtype}")
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    narrow = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    return array.astype(np.float32 if narrow else np.float64, copy=False)
