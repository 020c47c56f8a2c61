"""Linear solvers: (A + diag(d))x = b on a set of free rows, in each way that A can be held."""

from .compiled import DenseSystem
from .hierarchy import Hierarchy, Weights, ties
from .host import choose
from .layouts import Layout, coarsening_of, compiled_storage, host_storage
from .system import Solver, System
from .threads import OneThread

__all__ = [
    "DenseSystem",
    "Hierarchy",
    "Layout",
    "OneThread",
    "Solver",
    "System",
    "Weights",
    "choose",
    "coarsening_of",
    "compiled_storage",
    "host_storage",
    "ties",
]
