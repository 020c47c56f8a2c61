"""The methods: frozen pytrees with pure steps. An iteration or a direct method, each in a file."""

from .._support.pickles import moved
from .base import Method
from .custom import SplittingMethod, as_iteration
from .direct import Default, Direct, DirectState, Finishing
from .iteration import LEAST_MARGIN, Iteration, State, Sweep
from .multigrid.cycle import Multigrid
from .newton.active_set import ActiveSet, Correction, Refinement, SemismoothNewton
from .newton.convex import ConvexNewton
from .newton.interior_point import InteriorPoint, WatchfulInteriorPoint
from .newton.proximal import ProximalNewton
from .newton.steps import newton_step
from .newton.units import Units
from .newton.walk import ActiveSetWalk
from .parameters import Form, Schedule, form_of
from .pivoting.dictionary import Dictionary, Ranges, uneven
from .pivoting.homotopy import Homotopy
from .pivoting.lemke import Lemke, LemkePaths, LemkeRestarts, PolishedPaths
from .preconditioner import preconditioner
from .problem import ROUNDINGS, Problem
from .products.extragradient import Extragradient
from .products.newton_krylov import NewtonKrylov
from .products.product_iteration import ProductIteration
from .products.projected_cg import ProjectedCG, ThoroughCG
from .registry import NAMEABLE, NAMES, register
from .requirements import fits, require_fit
from .shortcut import Shortcut, Trial
from .sweeps.adaptive import AdaptiveSOR
from .sweeps.modulus import ATMMS, GMMS, GTMMS, MMS, RATMMS, TMMS, Modulus
from .sweeps.psor import PSOR

__all__ = [
    "ATMMS",
    "GMMS",
    "GTMMS",
    "LEAST_MARGIN",
    "MMS",
    "NAMEABLE",
    "NAMES",
    "PSOR",
    "RATMMS",
    "ROUNDINGS",
    "TMMS",
    "ActiveSet",
    "ActiveSetWalk",
    "AdaptiveSOR",
    "ConvexNewton",
    "Correction",
    "Default",
    "Dictionary",
    "Direct",
    "DirectState",
    "Extragradient",
    "Finishing",
    "Form",
    "Homotopy",
    "InteriorPoint",
    "Iteration",
    "Lemke",
    "LemkePaths",
    "LemkeRestarts",
    "Method",
    "Modulus",
    "Multigrid",
    "NewtonKrylov",
    "PolishedPaths",
    "Problem",
    "ProductIteration",
    "ProjectedCG",
    "ProximalNewton",
    "Ranges",
    "Refinement",
    "Schedule",
    "SemismoothNewton",
    "Shortcut",
    "SplittingMethod",
    "State",
    "Sweep",
    "ThoroughCG",
    "Trial",
    "Units",
    "WatchfulInteriorPoint",
    "as_iteration",
    "fits",
    "form_of",
    "newton_step",
    "preconditioner",
    "register",
    "require_fit",
    "uneven",
]

# Old names, for methods that an earlier release pickled.
moved(
    __name__,
    psor="sweeps.psor",
    modulus="sweeps.modulus",
    projected_cg="products.projected_cg",
    active_set="newton.active_set",
    interior_point="newton.interior_point",
    lemke="pivoting.lemke",
)
