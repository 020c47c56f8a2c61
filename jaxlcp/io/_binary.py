"""NumPy's and MATLAB's formats. Sizes are checked before any data is read."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from ._files import FileError, require_size

Choose = Callable[[list[str]], str]
"""Picks the variable to read from those that a file holds."""


def read_npy(file: IO[bytes]) -> np.ndarray:
    version = np.lib.format.read_magic(file)
    header = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise FileError("holds pickled Python objects, which are never loaded")
    require_size(shape, int(np.prod(shape, dtype=object)) * max(dtype.itemsize // 8, 1))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(path: Path, choose: Choose) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]

        def member(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as file:
                return read_npy(file)

        if not names:
            raise FileError("is a zip archive with no NumPy arrays; save a spreadsheet as CSV")
        if not {"format", "shape", "data"} <= set(names):
            return member(choose(names))
        choose([""])
        require_size(member("shape"), max(member(name).size for name in names))
    return scipy.sparse.load_npz(path)


def read_mat(path: Path, choose: Choose) -> Any:
    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    name = choose(list(variables))
    shape, kind = variables[name]
    require_size(shape, 0 if kind == "sparse" else None)
    return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]


def read_mat_7_3(path: Path, choose: Choose) -> Any:
    try:
        import h5py
    except ImportError:
        raise FileError(
            "is a MATLAB v7.3 file, which needs h5py: install it, or save the file with -v7"
        ) from None

    def dataset(node: Any) -> np.ndarray:
        require_size(node.shape, node.size)
        return node[()]

    with h5py.File(path, "r") as file:
        name = choose([name for name in map(str, file) if not name.startswith("#")])
        node: Any = file[name]
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            require_size(shape, 0)
            data, rows = (dataset(node[k]) if k in node else np.zeros(0) for k in ("data", "ir"))
            parts = data, rows.astype(np.int64), dataset(node["jc"]).astype(np.int64)
            return scipy.sparse.csc_array(parts, shape=shape)
        kind = node.attrs.get("MATLAB_class", b"double")
        if isinstance(node, h5py.Group) or kind in (b"char", "char"):
            raise FileError(f"{name} is not a numeric array")
        if node.attrs.get("MATLAB_empty"):  # Then the data are the dimensions.
            return np.zeros((0, 0))
        return dataset(node).T  # MATLAB stores by columns.
