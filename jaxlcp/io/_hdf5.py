"""HDF5, as MATLAB 7.3, Octave and h5py write it. The first two store a matrix by columns."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ._files import FileError, require_size
from ._octave import expand_range
from ._variables import Variable, Variables

_MAX_DEPTH = 16


@contextlib.contextmanager
def hdf5_variables(path: Path) -> Iterator[Variables]:
    try:
        import h5py
    except ImportError:
        raise FileError(
            "is an HDF5 or MATLAB v7.3 file, which needs h5py: install it, or save with -v7"
        ) from None

    def walk(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Variable]]:
        for key in group:
            link = group.get(key, getlink=True)
            if key.startswith("#") or isinstance(link, h5py.ExternalLink) or group.get(key) is None:
                continue
            node, name = group[key], prefix + key
            octave = "OCTAVE_NEW_FORMAT" in node.attrs
            kind = _text(node["type"][()]) if octave else ""
            node = node["value"] if octave else node
            if isinstance(node, h5py.Dataset):
                yield name, _dense(node, matlab or octave or "MATLAB_class" in node.attrs, kind)
            elif isinstance(node, h5py.Group) and (sparse := _sparse(node)):
                yield name, sparse
            elif isinstance(node, h5py.Group) and depth < _MAX_DEPTH:
                yield from walk(node, f"{name}.", depth + 1)

    with h5py.File(path, "r") as file:
        # MATLAB keeps its header in a user block.
        matlab = file.userblock_size > 0 and (path.suffix.lower() == ".mat" or _has_header(path))
        yield dict(walk(file, "", 0))


def _has_header(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(6) == b"MATLAB"


def _dense(node: Any, by_columns: bool, octave_type: str) -> Variable:
    if (
        node.attrs.get("MATLAB_empty")
        or "OCTAVE_EMPTY_MATRIX" in node.parent.attrs
        or node.shape is None
    ):
        return Variable((0, 0), lambda: np.zeros((0, 0)))  # The data are the dimensions.
    if octave_type.endswith("range"):
        values = expand_range(*(float(node[()][part]) for part in ("base", "limit", "increment")))
        return Variable(values.shape, lambda: values)

    def load() -> np.ndarray:
        if _text(node.attrs.get("MATLAB_class", "")) == "char" or "string" in octave_type:
            raise FileError(f"{node.name} is not a numeric array")
        return _read(node).T if by_columns else _read(node)

    return Variable(node.shape[::-1] if by_columns else node.shape, load)


def _sparse(group: Any) -> Variable | None:
    if "MATLAB_sparse" in group.attrs:
        shape = int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1
        names, form = ("data", "ir", "jc"), "csc"
    elif {"nr", "nc", "cidx"} <= group.keys():
        shape = int(_read(group["nr"]).item()), int(_read(group["nc"]).item())
        names, form = ("data", "ridx", "cidx"), "csc"
    elif {"data", "indices", "indptr"} <= group.keys():
        attributes, names = group.attrs, ("data", "indices", "indptr")
        square = [group["indptr"].size - 1] * 2
        sizes = attributes.get("shape", attributes.get("h5sparse_shape", square))
        shape = tuple(map(int, _read(group["shape"]) if "shape" in group else sizes))
        marks = (attributes.get(key, "") for key in ("format", "encoding-type", "h5sparse_format"))
        form = "".join(map(_text, marks))[:3]
    else:
        return None
    return Variable(shape, functools.partial(_compressed, group, names, shape, form))


def _compressed(group: Any, names: tuple[str, ...], shape: Any, form: str) -> Any:
    require_size(shape, 0)
    if form not in ("csr", "csc"):
        raise FileError(
            f"{group.name} does not say whether it is compressed by rows or by columns; give it an "
            'attribute "format" of "csr" or "csc"'
        )
    data, *indices = (_read(group[key]).ravel() if key in group else np.zeros(0) for key in names)
    kind = scipy.sparse.csr_array if form == "csr" else scipy.sparse.csc_array
    return kind((data, *(index.astype(np.int64) for index in indices)), shape=shape)


def _read(node: Any) -> np.ndarray:
    require_size(node.shape, node.size * max(node.dtype.itemsize // 8, 1))
    return np.asarray(node[()])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
