"""Harwell–Boeing and Rutherford–Boeing text.

SciPy's reader takes only the type RUA, with no right-hand side and no fields that touch. Most of
the published collection is symmetric, and much of it has the other two.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ._files import FileError, require_size

HARWELL_BOEING = re.compile(
    r".*\n(?P<cards>(?: *\d+){4,5}) *\n(?P<type>[RCPIQ][SUHZR][AE])(?P<sizes>(?: +\d+){3,4}) *\n"
    r"(?P<formats> *\(.*)\n",
    re.IGNORECASE,
)
_FORMAT = re.compile(r"\( *(?:(-?\d+) *P *,? *)?(\d*) *\(?(?:I|ES|[EDFG]) *(\d+)", re.IGNORECASE)


def read_harwell_boeing(text: str, head: re.Match[str]) -> Any:
    kind = head["type"].upper()
    formats = _FORMAT.findall(head["formats"])
    if kind[0] not in "RI" or kind[2] != "A":
        raise FileError(f"line 3: the matrix must be real and assembled, not of type {kind}")
    if len(formats) < 3:
        raise FileError("line 4: expected three Fortran formats")
    rows, columns, stored = map(int, head["sizes"].split()[:3])
    require_size((rows, columns), stored)
    _, *cards = map(int, head["cards"].split())
    lines = text.split("\n")
    start = 5 if any(cards[3:]) else 4
    parts = []
    for count, form, size in zip(cards, formats, (columns + 1, stored, stored), strict=False):
        parts.append(_numbers(lines[start : start + count], size, _Format(*form), start + 1))
        start += count
    starts, indices = (part.astype(np.int64) - 1 for part in parts[:2])
    matrix: Any = scipy.sparse.csc_array((parts[2], indices, starts), shape=(rows, columns))
    matrix.check_format(full_check=True)
    if kind[1] in "UR":
        return matrix
    if scipy.sparse.tril(matrix, -1).nnz and scipy.sparse.triu(matrix, 1).nnz:
        raise FileError(f"is of type {kind}, but gives entries on both sides of the diagonal")
    mirrored = matrix.T - scipy.sparse.diags_array(matrix.diagonal())
    return matrix - mirrored if kind[1] == "Z" else matrix + mirrored


class _Format(NamedTuple):
    """A Fortran format: a scale factor, and the number and the width of a card's fields."""

    scale: str
    repeat: str
    width: str

    def fields(self, line: str) -> list[str]:
        width = int(self.width)
        return [line[i : i + width] for i in range(0, len(line), width)]

    def read(self, lines: list[str], count: int) -> list[str]:
        """As Fortran does: the rest of a card is ignored, once it has given what is called for."""
        cards = [self.fields(line)[: int(self.repeat or 1)] for line in lines]
        fields = [field.strip() for card in cards for field in card]
        ends_on_the_last = len(fields) - len(cards[-1]) < count if cards else False
        # A blank may stand for an exponent's sign. Anywhere else the widths are not the true ones.
        fields = [re.sub(r"(?<=[dDeE]) ", "", field) for field in fields[:count]]
        return fields if ends_on_the_last and all(f and " " not in f for f in fields) else []


def _numbers(lines: list[str], count: int, form: _Format, first: int) -> np.ndarray:
    """By the spaces if that gives the right count, since some writers ignore their own formats."""
    words = " ".join(lines).split()
    scale = form.scale
    if len(words) != count:
        words = form.read(lines, count)
    if len(words) != count:
        words = [f.replace(" ", "") for line in lines for f in form.fields(line) if f.strip()]
    if len(words) != count:
        raise FileError(f"line {first}: expected {count} numbers from here, but found {len(words)}")
    # Fortran may leave out the E, and scales a number that has no exponent.
    words = re.sub(r"(?<=[\d.])(?=[+-])", "e", " ".join(words).lower().replace("d", "e")).split()
    try:
        return np.array(
            [w if "e" in w or not scale else f"{w}e{-int(scale)}" for w in words], float
        )
    except ValueError as error:
        raise FileError(f"line {first} or below: {error}") from None
