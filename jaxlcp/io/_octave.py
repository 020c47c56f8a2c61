"""Octave's text format, which is what its `save` writes unless told otherwise."""

import functools
import math
import re
from typing import Any

import numpy as np
import scipy.sparse

from ._files import FileError, require_size
from ._variables import Variable, Variables

OCTAVE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] *(\w+): *(.*)$", re.MULTILINE)
_COMMENT = re.compile(r"^[#%].*$", re.MULTILINE)
_NUMERIC = re.compile(
    r"(float |u?int\d+ |sparse )?(bool|(bool |diagonal |null_)?matrix|scalar)|(double_)?range"
)


def octave_variables(text: str) -> Variables:
    """The members of a struct or a cell follow it in the file, and are told by their count."""
    heads, variables = list(OCTAVE.finditer(text)), {}
    parents: list[list[Any]] = []  # The name of each open container, and its members to come.
    for head, end in zip(heads, [*(h.start() for h in heads[1:]), len(text)], strict=True):
        while parents and not parents[-1][1]:
            parents.pop()
        name, kind, body = head[1].strip(), head[2].strip(), text[head.end() : end]
        if parents:
            parents[-1][1] -= 1
            name = parents[-1][0] + ("" if name == "<cell-element>" else f".{name}")
        keys = dict(_KEYWORD.findall(body))
        if kind.endswith("struct") or kind == "cell":
            count = int(keys["length"]) if "length" in keys else math.prod(_shape(keys, body))
            single = kind != "cell" or count == 1
            parents.append([name if single else f"{name}{{}}", count])
        elif "{}" not in name and _NUMERIC.fullmatch(kind):
            line = text.count("\n", 0, head.start()) + 1
            load = functools.partial(_load, kind, keys, body, f"line {line}: {name}")
            variables[name] = Variable(
                load().shape if "range" in kind else _shape(keys, body), load
            )
        elif "{}" not in name:
            variables[name] = Variable((), functools.partial(_refuse, name, kind))
    return variables


def expand_range(base: float, limit: float, increment: float) -> np.ndarray:
    """base:increment:limit, whose last element may overshoot the limit by rounding alone."""
    steps = (limit - base) / increment * (1 + 3 * np.finfo(float).eps) if increment else limit - 1
    if not math.isfinite(steps):
        raise FileError(f"the range {base}:{increment}:{limit} has no end")
    count = max(math.floor(steps) + 1, 0)
    require_size((count,))
    return base + increment * np.arange(count)


def _shape(keys: dict[str, str], body: str) -> tuple[int, ...]:
    if "ndims" in keys:
        return tuple(map(int, _COMMENT.sub("", body).strip().partition("\n")[0].split()))
    return int(keys.get("rows", 1)), int(keys.get("columns", 1))


def _refuse(name: str, kind: str) -> None:
    raise FileError(f"{name} is of type {kind!r}, but real numbers are needed")


def _load(kind: str, keys: dict[str, str], body: str, where: str) -> Any:
    shape, sparse = _shape(keys, body), "sparse" in kind or "diagonal" in kind
    require_size(shape, int(keys.get("nnz", 0)) if sparse else None)
    words = _COMMENT.sub("", body).split()[int(keys.get("ndims", 0)) :]
    if "NA" in words or "NaN" in words:
        raise FileError(f"{where} has a missing value")
    values = np.array(words, np.float32 if kind.startswith("float") else float)
    counts = {"range": 3, "sparse": 3 * int(keys.get("nnz", 0)), "diagonal": min(shape)}
    expected = next((count for word, count in counts.items() if word in kind), math.prod(shape))
    if len(values) != expected:
        raise FileError(f"{where} calls for {expected} numbers, but {len(values)} follow")
    if "range" in kind:
        return expand_range(*values)
    if "diagonal" in kind:
        return scipy.sparse.diags_array(values, shape=shape, format="csr")
    if sparse:
        rows, columns, data = values.reshape(-1, 3).T
        return scipy.sparse.coo_array(
            (data, (rows.astype(int) - 1, columns.astype(int) - 1)), shape
        )
    return values.reshape(shape, order="F" if "ndims" in keys else "C")
