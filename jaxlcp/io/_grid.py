"""A text table cut into its header and its rows, and the tables of numbers that it could mean."""

import re
from typing import NamedTuple, Self

import numpy as np

from ._cells import Line, is_date, is_label, numbers, split
from ._files import FileError

_INDEX_NAME = re.compile(
    r"index|idx|id|unnamed: 0|i|(row|node|dof)([ _.]?(id|index|idx|no\.?|number))?", re.IGNORECASE
)


class Reading(NamedTuple):
    """`doubt` is what to tell the user if this one is taken."""

    table: np.ndarray
    header: list[str]
    doubt: str = ""

    @property
    def indices(self) -> list[int]:
        """The columns that are named as an index, and give each row a whole number of its own."""
        named = [k for k, name in enumerate(self.header) if _INDEX_NAME.fullmatch(name)]
        whole = [k for k in named if np.all(self.table[:, k] == np.floor(self.table[:, k]))]
        return [k for k in whole if len(np.unique(self.table[:, k])) == len(self.table)]

    def without(self, columns: list[int]) -> "Reading":
        header = [name for k, name in enumerate(self.header) if k not in columns]
        doubt = self.doubt
        for k in set(columns) & set(self.indices):
            if np.any(np.diff(self.table[:, k]) < 0):
                doubt = f"kept the rows in the file's order, which is not that of {self.header[k]}"
        return Reading(np.delete(self.table, columns, axis=1), header, doubt)


class Grid(NamedTuple):
    header: list[str]
    lines: list[Line]
    delimiter: str | None

    @classmethod
    def of(cls, text_lines: list[tuple[int, str]], delimiter: str | None) -> Self:
        lines = [Line(number, split(line, delimiter)) for number, line in text_lines]
        count = next(
            (k for k, line in enumerate(lines) if not _is_header(line.cells, lines[-1].cells)), None
        )
        if count is None:
            number, cells = lines[-1]
            missing = len(cells) > 1 and not cells[-1]
            fault = "values are missing" if missing else f"{cells[0]!r} is not a number"
            raise FileError(f"line {number}: {fault}")
        # The last line above the numbers is a row with no value, if it is labelled as they are.
        if count and not any((above := lines[count - 1].cells)[1:]):
            like_a_row = len(above) == len(lines[count].cells) > 1 and is_label(
                lines[count].cells[0]
            )
            under_header = count > 1 and any(lines[count - 2].cells[1:])
            if above == [""] or (like_a_row and (under_header or is_date(above[0]))):
                raise FileError(f"line {lines[count - 1].number}: a value is missing")
        # Under a header whose index comes last, a blank first cell is no corner.
        if count > 1 and _INDEX_NAME.fullmatch(lines[count - 2].cells[-1]):
            number, cells = lines[count - 1]
            if not cells[0] and cells[-1].isdigit():
                raise FileError(f"line {number}: a value is missing")
        return cls(lines[count - 1].cells if count else [], lines[count:], delimiter)

    def column(self, column: str | int) -> np.ndarray:
        """The column with that name in the header, or that number, counted from 1."""
        width = len(self.lines[0].cells)
        header = self._aligned_header(width)
        if column in header:
            k = header.index(str(column))
        elif not (str(column).isdigit() and 0 <= (k := int(column) - 1) < width):
            names = f"{header}, or " if header else ""
            raise FileError(f"has no column {column!r}; choose from {names}1 to {width}")
        self._require_width(self.lines)
        return numbers([Line(n, cells[k : k + 1]) for n, cells in self.lines], self.delimiter)

    def readings(self) -> list[Reading]:
        """The literal reading first; then without its index columns, or a row of column numbers."""
        lines, header, doubt = self._without_words()
        table = numbers(lines, self.delimiter)
        literal = Reading(table, header, doubt)
        counted = _counts(table[:, 0])
        if table.shape[1] > 1 and header[:1] == [""] and counted:  # A data frame's own index.
            literal = literal.without([0])
            counted = False
        found = [literal]
        indices = literal.indices
        if any(indices) and len(indices) < len(literal.header):  # One is not the first column.
            found.append(rest := literal.without(indices))
            if counted and 0 not in indices:
                doubt = f"took {header[indices[0]]} for the index, though {header[0]} also counts"
                found[-1] = rest._replace(doubt=f"{doubt} the rows; if not, name the column")
        elif literal.table.shape[1] > 1 and (
            counted or _names_an_index(literal.header, [c[0] for _, c in lines])
        ):
            found.append(literal.without([0]))
        # Data frames are saved under the column names 0, 1, 2, …
        first = lines[0].cells
        if self.header or len(table) < 2 or first[0] != "0" or not all(map(str.isdigit, first)):
            return found
        headed = [reading for reading in found if _counts(reading.table[0])]
        integers = any(cell.lstrip("-").isdigit() for _, cells in lines[1:] for cell in cells)
        if table.shape[1] == 1 and integers:
            doubt = f"took the 0 on line {lines[0].number} for a data frame's header"
        elif table.shape[1] == 1:
            found[0] = found[0]._replace(
                doubt=f"took the 0 on line {lines[0].number} for a value; if it is a data frame's "
                "header, name the column"
            )
        return found + [Reading(reading.table[1:], [], doubt) for reading in headed]

    def _aligned_header(self, width: int) -> list[str]:
        """R and printed data frames put no name above the index."""
        short = len(self.header) == width - 1 > (self.delimiter == ",")
        header = ["", *self.header] if short else self.header
        return header[:width] if len(header) >= width else []

    def _without_words(self) -> tuple[list[Line], list[str], str]:
        """The rows and the header, less the columns of labels, dates and remarks."""
        lines = self.lines
        width = max(len(cells) for _, cells in lines)
        shortest = min(len(cells) for _, cells in lines)
        if shortest < width and all(is_label(x) for _, cells in lines for x in cells[shortest:]):
            lines = [Line(n, cells[:shortest]) for n, cells in lines]
            width = shortest
        self._require_width(lines)
        header = self._aligned_header(width)
        kept = []
        doubt = ""
        for k in range(width):
            if not all(is_label(cells[k]) for _, cells in lines):
                kept.append(k)
            elif not any(cells[k] for _, cells in lines) and (k or width > 1):
                values = [cells[kept[0]] for _, cells in lines] if len(kept) == 1 else []
                index = bool(values) and all(map(str.isdigit, values))
                index = index and _counts(np.array(values, float))
                if (
                    header
                    and header[k]
                    and (index or (len(kept) < 2 and not _is_remark(header[k])))
                ):
                    raise FileError(
                        f"line {lines[0].number}: the values of {header[k]} are missing"
                    )
                if kept and any(not all(is_label(c[j]) for _, c in lines) for j in range(k, width)):
                    kept.append(k)  # A gap among the numbers is no margin.
                elif index and len(values) > 1:
                    doubt = "took a column that counts the rows for the values; the next is empty"
        kept = kept or [width - 1]
        if len(kept) < width:
            lines = [Line(n, [cells[k] for k in kept]) for n, cells in lines]
        return lines, [header[k] for k in kept] if header else [], doubt

    @staticmethod
    def _require_width(lines: list[Line]) -> None:
        width = len(lines[0].cells)
        for number, cells in lines:
            if cells == [""]:
                raise FileError(f"line {number}: a value is missing")
            if len(cells) != width:
                raise FileError(
                    f"line {number}: {len(cells)} values, but line {lines[0].number} has {width}"
                )


def _is_header(cells: list[str], data: list[str]) -> bool:
    if all(map(is_label, cells)):
        return True
    if len(cells) > 1 and cells[0] == "" and data[0] != "":  # The corner above an index column.
        return True
    if len(cells) == len(data) - 1 and cells == [str(k) for k in range(len(cells))]:
        return is_label(data[0]) or (data[0].isdigit() and "." in "".join(data))
    if not is_label(cells[0]) or not cells[0]:
        return False
    # An index's name may stand before the columns' numbers, and a title such as "Run 3, 2024" has
    # numbers among its words, but not the shape of a data row.
    numbered = len(cells) > 2 and cells[1:] == [str(k) for k in range(len(cells) - 1)]
    if is_label(data[0]):
        return numbered and "." in "".join(data[1:])
    return numbered or cells[1:] == ["0"] or len(cells) != len(data)


def _names_an_index(header: list[str], column: list[str]) -> bool:
    """Numbers after a blank corner may also be a row that lacks its first value."""
    if not header or not is_label(header[0]):
        return False
    numbered = header[1:] in (column, [str(k) for k in range(len(header) - 1)])
    return numbered or (
        bool(_INDEX_NAME.fullmatch(header[0] or "index")) and all(map(is_label, header))
    )


def _is_remark(name: str) -> bool:
    return name.lower().rstrip("s") in ("note", "remark", "comment")


def _counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))
