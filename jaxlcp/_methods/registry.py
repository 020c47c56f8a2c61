"""The methods that this process knows. Each class enters itself when it is defined."""

from typing import Any

NAMES: list[str] = []
"""Traced code cannot hold strings, so a solution names its method by position in this list."""

NAMEABLE: dict[str, Any] = {}
"""The classes that a file or the command line may name."""

# Parameter files may name a user's class that is older than the library's of the same name.
_YIELDING = {"ProjectedCG"}


def register(kind: type, name: str, nameable: bool) -> int:
    """The name's position. A later class takes over a name, unless it is the library's."""
    if nameable and (name not in NAMEABLE or name in _YIELDING or not _is_built_in(NAMEABLE[name])):
        NAMEABLE[name] = kind
    if name not in NAMES:
        NAMES.append(name)
    return NAMES.index(name)


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("jaxlcp.")
