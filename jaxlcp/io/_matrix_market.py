"""Matrix Market text, checked line by line before SciPy reads it.

SciPy's reader stops at the first character of a number that it does not know, so "1,5" or "1.0D+3"
would silently become 1.
"""

import io
import re
from typing import Any

import numpy as np
import scipy.io

from ._files import FileError, require_size

BANNER = re.compile(r"^[ \t]*%%?MatrixMarket(.*)$", re.IGNORECASE | re.MULTILINE)
_VALUE = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"


def read_matrix_market(text: str, banner: re.Match[str]) -> Any:
    def fault(position: int, cause: str) -> FileError:
        return FileError(f"line {text.count(chr(10), 0, position) + 1}: {cause}")

    kind = banner[1].lower().split()
    if len(kind) != 4 or kind[0] != "matrix" or kind[1] not in ("coordinate", "array"):
        raise fault(
            banner.start(), "expected '%%MatrixMarket matrix coordinate|array FIELD SYMMETRY'"
        )
    _, layout, field, symmetry = kind
    if field not in ("real", "double", "integer", "unsigned-integer"):
        raise fault(banner.start(), f"the entries must be real or integer, not {field!r}")
    sparse = layout == "coordinate"

    # From here on, positions in `text` only need to keep their line.
    text = "\n" * text.count("\n", 0, banner.end()) + re.sub(r"%.*", "", text[banner.end() :])
    text = text.lower().replace("d", "e").replace("−", "-").replace("\xa0", " ")
    text = text if "." in text else text.replace(",", ".")
    head = re.search(r"\S.*", text)
    if head is None or not re.fullmatch(r"\d+\s+\d+" + r"\s+\d+" * sparse, head[0].strip()):
        raise fault(head.start() if head else len(text), "expected the line that gives the sizes")
    rows, columns, *stored = map(int, head[0].split())
    require_size((rows, columns), stored[0] if sparse else None)

    entry = r"\d+[ \t]+\d+[ \t]+" * sparse + _VALUE
    if bad := re.compile(rf"^(?![ \t]*(?:{entry})?[ \t]*$).", re.M | re.A).search(text, head.end()):
        raise fault(bad.start(), "expected " + "a row, a column and " * sparse + "one number")
    lines = re.compile(r"\S.*").findall(text, head.end())
    triangles = {"symmetric": rows * (rows + 1) // 2, "skew-symmetric": rows * (rows - 1) // 2}
    expected = stored[0] if sparse else triangles.get(symmetry, rows * columns)
    if len(lines) != expected:
        raise fault(head.start(), f"the sizes call for {expected} entries, but {len(lines)} follow")
    if symmetry != "general" and rows != columns:
        raise fault(head.start(), f"a {symmetry} matrix must be square")
    if not rows * columns:
        return np.zeros((rows, columns))

    body = re.sub(r"(?<!e)\+", "", "\n".join([head[0], *lines]))
    try:
        clean = f"%%MatrixMarket matrix {layout} real {symmetry}\n{body}\n"
        matrix: Any = scipy.io.mmread(io.BytesIO(clean.encode()), spmatrix=False)
    except ValueError as error:
        if not (place := re.match(r"Line (\d+): (.*)", str(error))):
            raise
        starts = [banner, *re.finditer(r"\S.*", text)]
        raise fault(starts[int(place[1]) - 1].start(), place[2]) from None
    if sparse and symmetry != "general":
        rows, columns = matrix.row[:expected], matrix.col[:expected]
        below, above = rows * np.int64(2**32) + columns, columns * np.int64(2**32) + rows
        if np.intersect1d(below[rows > columns], above[rows < columns]).size:
            raise FileError(
                f"is marked {symmetry}, but gives entries on both sides of the diagonal"
            )
    return matrix
