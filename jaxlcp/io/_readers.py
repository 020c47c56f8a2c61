"""The readers: each takes what it needs from a file, and checks it."""

from typing import Any

import numpy as np
import scipy.sparse

from ._fclib import FRICTION
from ._files import BoundsWarning, FileError, FrictionWarning, Need, PathLike, note, reading
from ._formats import opened
from ._table import TableLayout, read_matrix_table, read_vector_table
from ._variables import Variables, Wish, choose, matching, note_skipped, numeric, real_numbers

Matrix = np.ndarray | scipy.sparse.csr_array

_SQUARE = Need("a square matrix", lambda shape: len(shape) == 2 and shape[0] == shape[1])
_BOUNDS = {
    "lower": ("lower", "lb", "lower_bound", "lower_bounds", "lo"),
    "upper": ("upper", "ub", "upper_bound", "upper_bounds", "hi"),
}


def read_matrix(
    path: PathLike,
    *,
    name: str | None = None,
    layout: TableLayout | None = None,
    transpose: bool = False,
) -> Matrix:
    """A square matrix.

    Args:
        path: The file.
        name: The variable to take, such as "K" or "Problem.A". By default it is A or M.
        layout: Whether a text table is "dense", or lists "triplets" of row, column and value.
        transpose: For a file that stores the matrix by columns, and does not say so.

    Raises:
        ValueError: For any fault in the content, naming the file and, in text, the line.

    Warns:
        ReadingWarning: If the file could also have been read in another way, or has friction.
    """
    return _matrix(path, name, layout, transpose, "name")[0]


def read_vector(
    path: PathLike, n: int | None = None, *, name: str = "q", column: str | int | None = None
) -> np.ndarray:
    """A vector, saved as a row or a column.

    Args:
        path: The file.
        n: The length that it must have, which also settles some ambiguous layouts.
        name: The variable, or the column of a table, to take from a file of several.
        column: The column of a text table, by its name in the header or its number from 1.
    """
    return _vector(path, n, Wish(_BOUNDS.get(name, (name,)), None, "name={0!r}"), column)


def read_problem(
    path: PathLike,
    q: PathLike | None = None,
    *,
    matrix: str | None = None,
    vector: str | None = None,
    column: str | int | None = None,
    rhs: bool = False,
    layout: TableLayout | None = None,
    transpose: bool = False,
) -> tuple[Matrix, np.ndarray]:
    """A and q, from two files or from one that holds both.

    For the file's bounds, and for the friction of an FCLib problem, see `read_bounds`.

    Args:
        path: The file of A, or of both.
        q: The file of q.
        matrix, vector: The variables to take, if they are not A or M, and q.
        rhs: The vector is b in w = Az − b, so that q = −b.
        column, layout, transpose: As for `read_vector` and `read_matrix`.
    """
    A, bounds = _matrix(path, matrix, layout, transpose, "matrix")
    usual = ("b", "rhs") if rhs else ("q",)
    option = "vector={0!r} (--vector {0})"
    shape: Any = A.shape
    load = _vector(q or path, shape[0], Wish(usual, vector, option, alone=q is not None), column)
    if bounds:
        with reading(path):
            note(
                f"also holds the bounds {' and '.join(bounds)}; to use them, pass "
                "**jaxlcp.io.read_bounds(path) to solve",
                BoundsWarning,
            )
    return A, -load if rhs else load


def read_bounds(path: PathLike, n: int | None = None) -> dict[str, Any]:
    """The bounds that a problem's file holds, as keywords for `solve`; empty if there are none.

    For an FCLib problem they include its `friction`.
    """
    bounds = {}
    with reading(path) as path, opened(path, np.zeros_like) as variables:
        for side, name in _bound_names(variables).items():
            bound = real_numbers(variables[name].load())
            need = _vector_need(None if np.prod(bound.shape) == 1 else n)
            if not need.fits(bound.shape):
                raise need.unmet(bound.shape, f" in {name}")
            bounds[side] = np.squeeze(_flat(bound))
        if FRICTION in variables:
            bounds["friction"] = variables[FRICTION].load()
    return bounds


def _bound_names(everything: Variables) -> dict[str, str]:
    variables = numeric(everything)
    for names in _BOUNDS.values():
        note_skipped(everything, names)
    found = {side: matching(variables, names) for side, names in _BOUNDS.items()}
    if not any(found.values()):  # PATH's names count only as a pair.
        pair = {"lower": matching(variables, ("l",)), "upper": matching(variables, ("u",))}
        found = pair if all(pair.values()) else found
    return {
        side: names[0] for side, names in found.items() if names and all(variables[names[0]].shape)
    }


def _matrix(
    path: PathLike, name: str | None, layout: Any, transpose: bool, keyword: str
) -> tuple[Matrix, list[str]]:
    """The matrix, and the names of the bounds beside it."""
    if layout not in (None, "dense", "triplets"):
        raise ValueError(f'layout must be "dense" or "triplets", not {layout!r}')
    wish = Wish(("A", "M"), name, keyword + "={0!r} (--matrix {0})")
    with (
        reading(path) as path,
        opened(path, lambda text: read_matrix_table(text, _SQUARE, layout)) as variables,
    ):
        matrix = real_numbers(variables[choose(variables, wish, _SQUARE)].load())
        if not _SQUARE.fits(matrix.shape):
            raise _SQUARE.unmet(matrix.shape)
        matrix = matrix.T if transpose else matrix
        matrix = scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix
        _note_friction(variables)
        return matrix, list(_bound_names(variables).values())


def _vector(path: PathLike, n: int | None, wish: Wish, column: str | int | None) -> np.ndarray:
    need = _vector_need(n)
    name = wish.usual[0]
    with (
        reading(path) as path,
        opened(path, lambda text: read_vector_table(text, need, name, column)) as variables,
    ):
        if column is not None and "" not in variables:
            raise FileError("has variables, not columns; choose one by its name")
        vector = real_numbers(variables[choose(variables, wish, need)].load())
        if not need.fits(vector.shape):
            raise need.unmet(vector.shape)
        if wish.alone:  # Otherwise the matrix came from here too, with the same note.
            _note_friction(variables)
        return _flat(vector)


def _note_friction(variables: Variables) -> None:
    if FRICTION in variables:
        note(
            "is a problem with Coulomb friction, and without it has other solutions; to use it, "
            "pass **jaxlcp.io.read_bounds(path) to solve",
            FrictionWarning,
        )


def _vector_need(n: int | None) -> Need:
    def fits(shape: tuple[int, ...]) -> bool:
        is_vector = len(shape) < 2 or (len(shape) == 2 and min(shape) <= 1)
        return is_vector and n in (None, np.prod(shape))

    return Need("a vector" if n is None else f"a vector of {n} values", fits)


def _flat(vector: Any) -> np.ndarray:
    return (vector.toarray() if scipy.sparse.issparse(vector) else vector).reshape(-1)
