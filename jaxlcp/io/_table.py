"""Tables of numbers in text, as people and spreadsheets save them."""

from typing import Any, Literal

import numpy as np

from ._cells import AmbiguousError, content_lines, delimiters
from ._files import FileError, Need, note
from ._grid import Grid, Reading
from ._triplets import from_triplets, look_like_triplets, named_triplets

TableLayout = Literal["dense", "triplets"]

_COLUMN = "pass column={0} (--column {0})"


def read_vector_table(text: str, need: Need, name: str, column: str | int | None) -> np.ndarray:
    lines = _lines(text)
    if column is not None:
        return Grid.of(lines, delimiters(lines)[0]).column(column)
    try:
        readings, failure = _readings(lines)
        taken = _choose(readings, failure, need, lines)
    except FileError as error:
        grid = Grid.of(lines, delimiters(lines)[0])
        if len(grid.lines[0].cells) == 1 or not need.fits((len(grid.lines),)):
            raise
        if name in grid.header and len(grid.header) > 1:
            return grid.column(name)
        raise FileError(
            f"{error}; to choose a column, {_COLUMN.format('NAME_OR_NUMBER')}"
        ) from None
    if len(taken.header) == 1 and taken.indices and len(taken.table) > 1 and taken.header != [name]:
        note(f"took the column {taken.header[0]} for the values, though it looks like an index")
    pairs = readings[0]
    two_columns = pairs.table.shape == (len(taken.table), 2) and taken.table.shape[1] == 1
    if two_columns and not (pairs.table == taken.table).all(axis=0).any():
        number, line = lines[-1]
        if len(lines) == len(pairs.table) or "," in lines[-len(pairs.table) - 1][1]:
            note(
                f"took the commas for decimal marks, so that {line!r} on line {number} is "
                f"{taken.table[-1, 0]}; if there are two columns, {_COLUMN.format(2)}"
            )
    return taken.table


def read_matrix_table(text: str, need: Need, layout: TableLayout | None) -> Any:
    lines = _lines(text)
    readings, failure = _readings(lines)
    if layout != "dense":
        for table, header, _ in readings:
            if (triplets := named_triplets(table, header)) is not None:
                return from_triplets(triplets)
    three = [reading.table for reading in readings if reading.table.shape[1] == 3]
    if layout == "triplets" and (three or failure is None):
        return from_triplets((three or [readings[0].table])[0])
    if layout is None and three and look_like_triplets(three[0]):
        if not any(need.fits(reading.table.shape) for reading in readings):
            return from_triplets(three[0])
        distinct = len(np.unique(three[0][:, :2], axis=0)) == len(three[0])
        if distinct and three[0][:, 2].all() and len(three[0]) > 2:
            note(
                "took it for a dense table; if each line is a row, a column and a value, pass "
                'layout="triplets" (--layout triplets)'
            )
    return _choose(readings, failure, need, lines).table


def _lines(text: str) -> list[tuple[int, str]]:
    if not (lines := content_lines(text)):
        raise FileError("holds no numbers")
    return lines


def _readings(lines: list[tuple[int, str]]) -> tuple[list[Reading], FileError | None]:
    readings = []
    failure = None
    for delimiter in delimiters(lines):
        try:
            readings += Grid.of(lines, delimiter).readings()
        except FileError as error:
            if failure is None and (not readings or isinstance(error, AmbiguousError)):
                failure = error
    return readings, failure


def _choose(
    readings: list[Reading], failure: FileError | None, need: Need, lines: list[tuple[int, str]]
) -> Reading:
    """The literal reading if it fits, and otherwise the only other one that does.

    Whether a first column numbers the rows, or whether "1,5" is one number or two, often shows only
    in the shape that is needed.
    """
    fitting = [reading for reading in readings if need.fits(reading.table.shape)]
    if failure is not None and not fitting:
        raise failure
    if not fitting:
        table = readings[0].table
        number, line = lines[max(len(lines) - len(table) - 1, 0)]
        header = f" below line {number}, {line!r}, which was taken for a header"
        raise need.unmet(table.shape, header if len(table) < len(lines) else "")
    # A reading that has to be excused gives way to one that does not.
    fitting = [r for r in fitting if r is readings[0] or not r.doubt] or fitting
    if len(fitting) > 1 and fitting[0] is not readings[0]:
        raise FileError(
            f"line {lines[-1][0]}: {lines[-1][1]!r} is ambiguous: it may be an index and a value, "
            "or one number with a decimal comma; add a header, or use decimal points"
        )
    if fitting[0].doubt:
        note(fitting[0].doubt)
    return fitting[0]
