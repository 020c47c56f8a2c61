"""Linear solvers: (A + diag(d))x = b on a set of free rows, in each way that A can be held."""

from .amg.hierarchy import Hierarchy, Weights, ties
from .host.factorisations import NARROW
from .host.systems import choose
from .host.threads import OneThread
from .layouts import (
    BandLayout,
    DenseLayout,
    Layout,
    MultilevelLayout,
    PlainLayout,
    SplitLayout,
    Stored,
    coarsening_of,
)
from .product import ProductStorage
from .system import Solver, System, Usage
from .xla.generalised import Elimination, GeneralisedInverse, noise_level, term_sizes
from .xla.systems import DenseSystem

__all__ = [
    "NARROW",
    "BandLayout",
    "DenseLayout",
    "DenseSystem",
    "Elimination",
    "GeneralisedInverse",
    "Hierarchy",
    "Layout",
    "MultilevelLayout",
    "OneThread",
    "PlainLayout",
    "ProductStorage",
    "Solver",
    "SplitLayout",
    "Stored",
    "System",
    "Usage",
    "Weights",
    "choose",
    "coarsening_of",
    "noise_level",
    "term_sizes",
    "ties",
]
