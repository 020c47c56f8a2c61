"""Files of several named arrays, and the choice among them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ._files import FileError, Need, note, require_size


class Variable(NamedTuple):
    """An array that is not loaded until it is chosen; or something else, of the type `other`."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    other: str = ""


def no_numbers(name: str, kind: str) -> Variable:
    """A string, an object or the like. It is passed over, unless it is asked for."""

    def refuse() -> None:
        raise FileError(f"{name} is of type {kind!r}, but real numbers are needed")

    return Variable((), refuse, kind)


Variables = Mapping[str, Variable]
"""A field of a struct or a group has a dotted name. The one array of a simple file is named ""."""

MAX_DEPTH = 16
"""How deep structs and groups are opened. Each level makes all the names beneath it longer."""

TOO_DEEP = f"struct or group beyond the limit of {MAX_DEPTH} levels"

_RIGHT_HAND_SIDES = ("b", "rhs", "f", "F")


class Wish(NamedTuple):
    """Which variable a reader wants.

    Attributes:
        usual: The names that it goes by.
        given: The name that the caller asked for, if any.
        option: How a caller asks, in Python and on the command line, with {0} for the name.
        alone: Whether the only array in a file will do, whatever its name.
    """

    usual: tuple[str, ...]
    given: str | None
    option: str
    alone: bool = True


def matching(variables: Variables, names: tuple[str, ...]) -> list[str]:
    """The variables with one of those names or, failing that, the fields."""
    exact = [name for name in names if name in variables]
    return exact or [full for full in variables if full.endswith(tuple(f".{n}" for n in names))]


def numeric(variables: Variables) -> Variables:
    return {name: variable for name, variable in variables.items() if not variable.other}


def note_skipped(variables: Variables, names: tuple[str, ...]) -> None:
    for name in matching(variables, names):
        if kind := variables[name].other:
            note(f"skipped {name}, which is of type {kind!r}")


def choose(everything: Variables, wish: Wish, need: Need) -> str:
    """What has the wanted name but no numbers is chosen last, and loading it then says why not."""
    variables = numeric(everything)
    found = sorted(variables)
    deep = any(v.other == TOO_DEEP for v in everything.values())
    listed = f"{found}" + (f", and a {TOO_DEEP}" if deep else "")
    if wish.given is not None:
        given = (wish.given.strip("/").replace("/", "."),)
        named = matching(everything, given)
        if len(named) != 1 and len(named := matching(variables, given)) != 1:
            held = "its one array has no name" if found == [""] else f"it holds {listed}"
            raise FileError(f"has no one variable named {wish.given!r}; {held}")
        return named[0]

    wanted = " or ".join(wish.usual)
    named = matching(variables, wish.usual)
    if not named and (others := matching(everything, wish.usual) or (not found and [*everything])):
        return others[0]
    note_skipped(everything, wish.usual)
    fitting = [
        name for name in found if need.fits(shape := variables[name].shape) and math.prod(shape) > 1
    ]
    if len(found) == 1 and not named and not wish.alone:
        raise FileError(f"holds only the matrix; give a second file for {wanted}")
    if len(named) == 1 or len(found) == 1:
        (taken,) = named or found
        left = [name for name in fitting if name != taken]
        if left and len(variables[taken].shape) == 2 and min(variables[taken].shape) > 1:
            note(f"took {taken}, and left {', '.join(left)}; for another, {_ask(wish, left)}")
        if wish.usual == ("q",) and taken in _RIGHT_HAND_SIDES:
            note(f"took {taken} as q in w = Az + q; if w = Az − {taken}, pass rhs=True (--rhs)")
        return taken
    if len(fitting) == 1 and not named and "A" in wish.usual:
        note(f"took {fitting[0]}, its only square matrix")
        return fitting[0]

    message = f"expected one variable named {wanted}, but found {listed}"
    sides = [name for name in fitting if name.rpartition(".")[2] in _RIGHT_HAND_SIDES]
    if sides and wish.usual == ("q",):
        raise FileError(
            f"{message}. {sides[0]} could be q or −q: if w = Az + {sides[0]}, {_ask(wish, sides)}; "
            f"if w = Az − {sides[0]}, also pass rhs=True (--rhs)"
        )
    raise FileError(f"{message}; to choose one, {_ask(wish, named or fitting or ['NAME'])}")


def _ask(wish: Wish, names: list[str]) -> str:
    return "pass " + wish.option.format(names[0])


def real_numbers(array: Any) -> Any:
    """In float64, or in float32 if they are no wider."""
    if array.dtype.kind not in "biuf":
        raise FileError(f"expected real numbers, but found values of dtype {array.dtype}")
    require_size(array.shape, array.size)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    narrow = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    return array.astype(np.float32 if narrow else np.float64, copy=False)
