"""HDF5, as MATLAB 7.3, Octave and h5py write it. The first two store a matrix by columns."""

import collections
import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ._files import FileError, require_size
from ._octave import NUMERIC, expand_range, range_length
from ._variables import MAX_DEPTH, TOO_DEEP, Variable, Variables, no_numbers

_MATLAB_NUMERIC = re.compile(r"|double|single|logical|u?int\d+|canonical empty")
_MAX_DESCRIPTION = 1024  # Bytes.
_OCTAVE_CONTAINERS = ("scalar struct", "struct", "cell", "lazy_index")


class _Link(NamedTuple):
    """The way to a group. It is an `alias` if the group is at home elsewhere."""

    group: Any
    alias: bool


@contextlib.contextmanager
def hdf5_variables(path: Path) -> Iterator[Variables]:
    try:
        import h5py
    except ImportError:
        raise FileError(
            "is an HDF5 or MATLAB v7.3 file, which needs h5py: install it, or save with -v7"
        ) from None

    with h5py.File(path, "r") as file:
        # MATLAB keeps its header in a user block.
        matlab = file.userblock_size > 0 and (path.suffix.lower() == ".mat" or _has_header(path))
        yield dict(_walk(_contents(file["/"], matlab), (file["/"],), "", aliased=False))


def _contents(root: Any, matlab: bool) -> dict[Any, dict[str, Variable | _Link]]:
    """The members of each group, which is read once however many links lead to it."""
    import h5py

    contents = {}
    housed = {root}
    waiting = collections.deque([(root, 0)])
    while waiting:
        group, depth = waiting.popleft()
        if group in contents or depth > MAX_DEPTH:
            continue
        members = contents[group] = {}
        for key in group:
            link = group.get(key, getlink=True)
            if key.startswith("#") or isinstance(link, h5py.ExternalLink):
                continue
            try:
                member = _member(group[key], key, matlab)
            except (AttributeError, KeyError, OSError, RuntimeError, TypeError, ValueError):
                member = no_numbers(key, "broken link or damaged data")
            if not isinstance(member, Variable):
                alias = isinstance(link, h5py.SoftLink) or member in housed
                housed.update([] if alias else [member])
                waiting.append((member, depth + 1))
                member = _Link(member, alias)
            members[key] = member
    return contents


def _walk(
    contents: dict[Any, dict[str, Variable | _Link]],
    path: tuple[Any, ...],
    prefix: str,
    aliased: bool,
) -> Iterator[tuple[str, Variable]]:
    """A name goes through one alias at most, and never back to a group that it has come through."""
    for key, member in contents[path[-1]].items():
        if isinstance(member, Variable):
            yield prefix + key, member
        elif len(path) > MAX_DEPTH:
            yield prefix + key, no_numbers(prefix + key, TOO_DEEP)
        elif member.group not in path and not (aliased and member.alias):
            deeper = (*path, member.group)
            yield from _walk(contents, deeper, f"{prefix}{key}.", aliased or member.alias)


def _member(node: Any, name: str, matlab: bool) -> Any:
    """A variable, or else the group to look into."""
    octave = "OCTAVE_NEW_FORMAT" in node.attrs
    kind = (
        _text(_small(node["type"]).item()) if octave else _text(node.attrs.get("MATLAB_class", ""))
    )
    node = node["value"] if octave else node
    is_group = hasattr(node, "keys")
    if "MATLAB_object_decode" in node.attrs:
        return no_numbers(name, kind or "object")
    if is_group and kind in (_OCTAVE_CONTAINERS if octave else ("struct",)):
        return node
    if not (NUMERIC if octave else _MATLAB_NUMERIC).fullmatch(kind):
        return no_numbers(name, kind)
    if is_group:
        return _sparse(node) or node
    return _dense(node, name, matlab or bool(kind), kind)


def _has_header(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(6) == b"MATLAB"


def _dense(node: Any, name: str, by_columns: bool, kind: str) -> Variable:
    if (
        node.attrs.get("MATLAB_empty")
        or "OCTAVE_EMPTY_MATRIX" in node.parent.attrs
        or node.shape is None
    ):
        return Variable((0, 0), lambda: np.zeros((0, 0)))  # The data are the dimensions.
    if kind.endswith("range"):
        ends = [float(_small(node)[part]) for part in ("base", "limit", "increment")]
        return Variable((range_length(*ends),), functools.partial(expand_range, *ends))
    if node.dtype.base.kind not in "biuf":
        return no_numbers(name, str(node.dtype))
    if by_columns:
        return Variable(node.shape[::-1], lambda: _read(node).T)
    return Variable(node.shape, lambda: _read(node))


def _sparse(group: Any) -> Variable | None:
    if "MATLAB_sparse" in group.attrs:
        shape = int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1
        names = "data", "ir", "jc"
        form = "csc"
    elif {"nr", "nc", "cidx"} <= group.keys():
        shape = int(_small(group["nr"]).item()), int(_small(group["nc"]).item())
        names = "data", "ridx", "cidx"
        form = "csc"
    elif {"data", "indices", "indptr"} <= group.keys():
        attributes = group.attrs
        names = "data", "indices", "indptr"
        square = [group["indptr"].size - 1] * 2
        sizes = attributes.get("shape", attributes.get("h5sparse_shape", square))
        shape = tuple(map(int, _small(group["shape"]) if "shape" in group else sizes))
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


def _small(node: Any) -> np.ndarray:
    """What describes a variable, and so is read even if that is not asked for."""
    if node.nbytes > _MAX_DESCRIPTION:
        raise FileError(f"{node.name} is too large for a type or a shape")
    return np.asarray(node[()])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
