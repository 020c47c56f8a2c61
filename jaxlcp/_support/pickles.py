"""A pickle names the module of each class, so a module that has moved keeps its old name too."""

import sys


def moved(package: str, **places: str) -> None:
    """Each keyword was a module of the package, and its value is the loaded one that it became."""
    for old, new in places.items():
        sys.modules[f"{package}.{old}"] = sys.modules[f"{package}.{new}"]
