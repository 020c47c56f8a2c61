"""Tables of numbers in text, as people and spreadsheets save them."""

import contextlib
import csv
import re
from typing import NamedTuple

import numpy as np

from ._files import FileError, Need

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
_SPELLING = str.maketrans({"d": "e", "−": "-", "–": "-"})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!A])|%|sep=)")  # But #N/A and #REF! are missing values.
_MISSING = re.compile(r"nan?|#?n/a|null|none|[-?]|#[a-z/0]+!", re.IGNORECASE)


class _Ambiguous(FileError):
    """The text can be read, but in more than one way."""


class _Line(NamedTuple):
    number: int
    cells: list[str]


def read_table(text: str, need: Need) -> np.ndarray:
    """The table in `text`.

    Whether a first column numbers the rows, or whether "1,5" is one number or two, often shows only
    in the shape that is needed. The literal reading wins if it fits, and otherwise the only other
    one that does.
    """
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() == '""':  # So a data frame of one column saves a gap.
            raise FileError(f"line {number}: a value is missing")
        if line.strip(' \t\xa0,;|"') and not _COMMENT.match(line):
            lines.append((number, line.strip(" \xa0")))
    if not lines:
        raise FileError("holds no numbers")
    tables, failure = [], None
    for delimiter in _delimiters(lines):
        try:
            tables += _variants(lines, delimiter)
        except FileError as error:
            if failure is None and (not tables or isinstance(error, _Ambiguous)):
                failure = error
    fitting = [table for table in tables if need.fits(table.shape)]
    if failure is not None and not fitting:
        raise failure
    if not fitting:
        number, line = lines[max(len(lines) - len(tables[0]) - 1, 0)]
        header = f" below line {number}, {line!r}, which was taken for a header"
        raise need.unmet(tables[0].shape, header if len(tables[0]) < len(lines) else "")
    if len(fitting) > 1 and fitting[0] is not tables[0]:
        raise FileError(
            f"line {lines[-1][0]}: {lines[-1][1]!r} is ambiguous: it may be an index and a value, "
            "or one number with a decimal comma; add a header, or use decimal points"
        )
    return fitting[0]


def _delimiters(lines: list[tuple[int, str]]) -> list[str | None]:
    """The delimiters to try, going by the last line, which is data whatever titles come first."""
    last = re.sub(r'"[^"]*"', "0", lines[-1][1]).strip()
    if found := [d for d in ";\t|" if d in last]:
        return [None if found[0] == "\t" and re.search(r"\d +[-+\d]", last) else found[0]]
    if "," not in last or re.fullmatch(r"[^,\s]+(,\d[^,\s]*)?(\s+[^,\s]+(,\d[^,\s]*)?)+", last):
        return [None]
    # One comma may be a decimal mark, unless a header names two columns.
    first = _cells(lines[0][1], ",")
    named = len(first) == 2 and _is_label(first[0])
    return [","] if last.count(",") > 1 or (named and ", " not in lines[0][1]) else [",", "|"]


def _variants(text_lines: list[tuple[int, str]], delimiter: str | None) -> list[np.ndarray]:
    lines = [_Line(number, _cells(line, delimiter)) for number, line in text_lines]
    header: list[str] = []
    while lines and _is_header(lines[0].cells, lines[-1].cells):
        header = lines.pop(0).cells
    if not lines:
        raise FileError(f"line {text_lines[-1][0]}: {header[0]!r} is not a number")
    while all(line.cells[-1] == "" for line in lines):
        lines = [_Line(number, cells[:-1]) for number, cells in lines]
    width = len(lines[0].cells)
    for number, cells in lines:
        if len(cells) != width:
            raise FileError(
                f"line {number}: {len(cells)} values, but line {lines[0].number} has {width}"
            )

    named = width > 1 and all(_is_label(line.cells[0]) for line in lines)
    lines = [_Line(number, cells[named:]) for number, cells in lines]
    table = _numbers(lines, delimiter)
    if named or table.shape[1] == 1:
        bodies = [table]
    elif len(header) == width and header[0] == "" and _counts(table[:, 0]):
        bodies = [table[:, 1:]]
    else:
        bodies = [table, table[:, 1:]] if _counts(table[:, 0]) else [table]
    if header:
        return bodies
    # Data frames are saved under the column names 0, 1, 2, …
    return bodies + [b[1:] for b in bodies if len(b) > 1 and _counts(b[0]) and _is_default(lines)]


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.lower().translate(_SPELLING).replace(",", ".", 1)))


def _is_label(cell: str) -> bool:
    """Words, as opposed to a number, a mistyped number, or the mark of a missing one."""
    return not (
        _is_number(cell)
        or _MISSING.fullmatch(cell)
        or re.match(r"[+\-−–\uff0d.,($€£']*\d\S*$", cell)
    )


def _is_header(cells: list[str], data: list[str]) -> bool:
    if all(map(_is_label, cells)):
        return True
    if len(cells) > 1 and cells[0] == "" and data[0] != "":  # The corner above an index column.
        return True
    # A title such as "Run 3, 2024" has numbers among its words, but not the shape of a data row.
    words = sum(_is_label(cell) and cell != "" for cell in cells)
    return _is_label(cells[0]) and not _is_label(data[0]) and len(cells) != len(data) and words > 0


def _counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def _is_default(lines: list[_Line]) -> bool:
    """Whether the first line starts 0, 1, 2, … in integers, above values written otherwise."""
    rest = (cell for line in lines[1:] for cell in line.cells)
    integers = lines[0].cells[0] == "0" and all(map(str.isdigit, lines[0].cells))
    return integers and not any(cell.lstrip("-").isdigit() for cell in rest)


def _numbers(lines: list[_Line], delimiter: str | None) -> np.ndarray:
    with contextlib.suppress(ValueError):  # NumPy reads a clean table much faster.
        table = np.array([line.cells for line in lines], float)
        if not np.isnan(table).any():
            return table
    cells = [(line.number, cell) for line in lines for cell in line.cells]
    for number, cell in cells:
        if not _is_number(cell):
            fault = f"{cell!r} is not a number" if cell else "a value is missing"
            raise FileError(f"line {number}: {fault}")
    if commas := [(number, cell) for number, cell in cells if "," in cell]:
        number, cell = commas[0]
        if any("." in cell for _, cell in cells):
            raise FileError(
                f"line {number}: {cell!r} has a comma, but other numbers have a point; use one "
                "decimal mark, and no thousands separators"
            )
        if delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
            raise _Ambiguous(
                f"line {number}: {cell!r} is ambiguous: its comma may mark decimals or thousands; "
                "use decimal points, and no thousands separators"
            )
    values = [float(cell.lower().translate(_SPELLING).replace(",", ".")) for _, cell in cells]
    return np.array(values).reshape(len(lines), -1)
