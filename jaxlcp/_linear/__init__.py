"""Linear solvers: (A + diag(d))x = b on a set of free rows, in each way that A can be held."""

from .amg.hierarchy import Hierarchy, Weights, ties
from .bicgstab import BiCGSTAB
from .host.factorisations import NARROW
from .host.systems import choose, solver_like
from .host.threads import OneThread
from .layouts import (
    BandLayout,
    ContactLayout,
    DenseLayout,
    FactorisedLayout,
    KrylovLayout,
    Layout,
    MultilevelLayout,
    ProductLayout,
    SplitLayout,
    Stored,
    TwoWayLayout,
    coarsening_of,
)
from .newton_matrix import NewtonMatrix
from .system import FEW_BOUNDS, Solver, System, Usage, are_few
from .xla.generalised import Elimination, GeneralisedInverse, noise_level, term_sizes
from .xla.krylov import krylov_solver
from .xla.systems import DenseSystem

__all__ = [
    "FEW_BOUNDS",
    "NARROW",
    "BandLayout",
    "BiCGSTAB",
    "ContactLayout",
    "DenseLayout",
    "DenseSystem",
    "Elimination",
    "FactorisedLayout",
    "GeneralisedInverse",
    "Hierarchy",
    "KrylovLayout",
    "Layout",
    "MultilevelLayout",
    "NewtonMatrix",
    "OneThread",
    "ProductLayout",
    "Solver",
    "SplitLayout",
    "Stored",
    "System",
    "TwoWayLayout",
    "Usage",
    "Weights",
    "are_few",
    "choose",
    "coarsening_of",
    "krylov_solver",
    "noise_level",
    "solver_like",
    "term_sizes",
    "ties",
]
