"""The lines and cells of a text table, and what each cell is."""

import contextlib
import csv
import re
from typing import NamedTuple

import numpy as np

from ._files import FileError

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
_SPELLING = str.maketrans({"d": "e", "−": "-", "–": "-"})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!A?])|%|sep=)")  # But #N/A and #REF! are missing values.
_REMARK = re.compile(r"(?<=[\d.f\"])[ \t,;]*(#(?![A-Z/0]+[!A?])|(?<=\s)(%(?= *[^\W\d])|//|!)).*")
_MISSING = re.compile(r"[+-]?nan?|#?n/a|<na>|null|none|missing|[-?.]|#[a-z/0]+[!?]", re.IGNORECASE)
_TIME = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M|Z| ?UTC|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d"
    rf"|\d{{4}}(-\d\d|-?Q[1-4])|\d\d?[- ][A-Za-z]{{3,}}[- ]\d{{2,4}})([ T]{_TIME})?|{_TIME}"
)


class AmbiguousError(FileError):
    """The text can be read, but in more than one way."""


class Line(NamedTuple):
    number: int
    cells: list[str]


def content_lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments, less the remarks at their ends."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        # A data frame of one column saves a gap as a pair of quotes.
        if line.strip() == '""' or (line.strip(' \t\xa0,;|"') and not _COMMENT.match(line)):
            remark = _REMARK.search(line) if re.search("[#%/!]", line) else None
            if remark and not line.count('"', 0, remark.start()) % 2:
                # A delimiter before the remark may stand for a missing value, so it stays.
                line = line[: remark.start(1)].rstrip()
            lines.append((number, line.strip(" \xa0")))
    return lines


def delimiters(lines: list[tuple[int, str]]) -> list[str | None]:
    """The delimiters to try, going by the last line, which is data whatever titles come first."""
    last = re.sub(r'"[^"]*"', "0", lines[-1][1]).strip()
    if found := [d for d in ";\t|" if d in last or (d == "\t" and d in lines[-1][1])]:
        spaced = found[0] == "\t" and re.search(r"\d +[-+\d]", _DATE.sub("", last))
        return [None if spaced else found[0]]
    first_cell = last.partition(",")[0]
    if "," in last and (is_date(first_cell) or (" " in first_cell and is_label(first_cell[0]))):
        return [",", None]
    if "," not in last or re.fullmatch(r"[^,\s]+(,\d[^,\s]*)?(\s+[^,\s]+(,\d[^,\s]*)?)+", last):
        return [None]
    # One comma may be a decimal mark, unless a header names two columns.
    first = split(lines[0][1], ",")
    named = len(first) == 2 and is_label(first[0])
    return [","] if last.count(",") > 1 or (named and ", " not in lines[0][1]) else [",", "|"]


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.lower().translate(_SPELLING).replace(",", ".", 1)))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_label(cell: str) -> bool:
    """Words or a date, as opposed to a number, a mistyped one, or the mark of a missing one."""
    if is_number(cell) or _MISSING.fullmatch(cell):
        return False
    return is_date(cell) or not re.match(r"[+\-−–\uff0d.,($€£']*\d\S*$", cell)


def numbers(lines: list[Line], delimiter: str | None) -> np.ndarray:
    with contextlib.suppress(ValueError):  # NumPy reads a clean table much faster.
        table = np.array([line.cells for line in lines], float)
        if not np.isnan(table).any():
            return table
    cells = [(line.number, cell) for line in lines for cell in line.cells]
    for number, cell in cells:
        if not is_number(cell):
            fault = f"{cell!r} is not a number" if cell else "a value is missing"
            missing = ": a value is missing" if _MISSING.fullmatch(cell) else ""
            raise FileError(f"line {number}: {fault}{missing}")
    if commas := [(number, cell) for number, cell in cells if "," in cell]:
        number, cell = commas[0]
        if any("." in cell for _, cell in cells):
            raise FileError(
                f"line {number}: {cell!r} has a comma, but other numbers have a point; use one "
                "decimal mark, and no thousands separators"
            )
        if delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
            raise AmbiguousError(
                f"line {number}: {cell!r} is ambiguous: its comma may mark decimals or thousands; "
                "use decimal points, and no thousands separators"
            )
    values = [float(cell.lower().translate(_SPELLING).replace(",", ".")) for _, cell in cells]
    return np.array(values).reshape(len(lines), -1)
