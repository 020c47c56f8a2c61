"""Reading problems from files, and saving and loading tuned methods. Nothing is ever unpickled."""

from ._files import ReadingWarning
from ._parameters import load_method, save_method
from ._readers import read_bounds, read_matrix, read_problem, read_vector

__all__ = [
    "ReadingWarning",
    "load_method",
    "read_bounds",
    "read_matrix",
    "read_problem",
    "read_vector",
    "save_method",
]
