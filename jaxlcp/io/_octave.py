"""Octave's text format, which is what its `save` writes unless told otherwise."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ._files import FileError, require_size
from ._variables import MAX_DEPTH, TOO_DEEP, Variable, Variables, no_numbers

OCTAVE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] *(\w+): *(.*)$", re.MULTILINE)
_COMMENT = re.compile(r"^[#%].*$", re.MULTILINE)
_STRING = re.compile(r"\n(?:[#%] elements: \d+\n)?[#%] length: (\d+)\n")
NUMERIC = re.compile(
    r"(float |u?int\d+ |sparse )?(bool|(bool |diagonal |null_)?matrix|scalar)|(double_)?range"
)
_UNNAMED = ("<cell-element>", "index_value")


@dataclasses.dataclass
class _Container:
    """`left` members are still to come. Without a `name`, they are not the file's variables."""

    name: str | None
    left: int


def octave_variables(text: str) -> Variables:
    """The members of a struct or a cell follow it in the file, and are told by their count.

    So do the fields of an object, and the values that a function has captured.
    """
    variables: dict[str, Variable] = {}
    parents: list[_Container] = []
    for head, body in _entries(text):
        while parents and not parents[-1].left:
            parents.pop()
        name = head[1].strip()
        kind = head[2].strip()
        if parents:
            parent = parents[-1]
            parent.left -= 1
            name = parent.name and (parent.name if name in _UNNAMED else f"{parent.name}.{name}")
        elif name == _UNNAMED[0]:  # The path of a handle to a private function.
            name = None
        keys = dict(_KEYWORD.findall(body))
        count = _member_count(kind, keys, body)
        opens = kind.endswith("struct") or (kind in ("cell", "lazy_index") and count == 1)
        if name and kind.endswith("struct") and name.count(".") >= MAX_DEPTH:
            opens = False
            kind = TOO_DEEP
        if name and NUMERIC.fullmatch(kind):
            variables[name] = _variable(name, kind, keys, body, head)
        elif name and not opens:
            variables[name] = no_numbers(name, kind)
        if count:
            parents.append(_Container(name if opens else None, count))
    return variables


def _entries(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each name and type, and the text up to the next. A string may hold such lines of its own."""
    head = OCTAVE.search(text)
    while head:
        end = head.end()
        while "string" in head[2] and (row := _STRING.match(text, end)):
            length = int(row[1])  # In bytes.
            content = text[row.end() : row.end() + length].encode()[:length].decode(errors="ignore")
            if not text.startswith("\n", end := row.end() + len(content)):
                end = row.end()  # The file was saved again, in another encoding.
        following = OCTAVE.search(text, end)
        yield head, text[head.end() : following.start() if following else None]
        head = following


def _member_count(kind: str, keys: dict[str, str], body: str) -> int:
    if kind == "cell":
        return math.prod(_shape(keys, body))
    if kind.endswith("struct") or kind in ("class", "function handle"):
        return int(keys.get("length", 0))
    return int(kind == "lazy_index")


def _variable(
    name: str, kind: str, keys: dict[str, str], body: str, head: re.Match[str]
) -> Variable:
    def load() -> Any:
        line = head.string.count("\n", 0, head.start()) + 1
        return _load(kind, keys, body, f"line {line}: {name}")

    try:
        if "range" in kind:
            return Variable((range_length(*map(float, _COMMENT.sub("", body).split()[:3])),), load)
        return Variable(_shape(keys, body), load)
    except (TypeError, ValueError):  # Loading it names the fault, if it is asked for.
        return Variable((), load)


def range_length(base: float, limit: float, increment: float) -> int:
    """That of base:increment:limit, whose last element may overshoot by rounding alone."""
    steps = (limit - base) / increment * (1 + 3 * np.finfo(float).eps) if increment else limit - 1
    if not math.isfinite(steps):
        raise FileError(f"the range {base}:{increment}:{limit} has no end")
    return max(math.floor(steps) + 1, 0)


def expand_range(base: float, limit: float, increment: float) -> np.ndarray:
    require_size((count := range_length(base, limit, increment),))
    return base + increment * np.arange(count)


def _shape(keys: dict[str, str], body: str) -> tuple[int, ...]:
    if "ndims" in keys:
        return tuple(map(int, _COMMENT.sub("", body).strip().partition("\n")[0].split()))
    return int(keys.get("rows", 1)), int(keys.get("columns", 1))


def _load(kind: str, keys: dict[str, str], body: str, where: str) -> Any:
    shape = _shape(keys, body)
    sparse = "sparse" in kind or "diagonal" in kind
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
