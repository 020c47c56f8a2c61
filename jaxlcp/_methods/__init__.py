"""The methods: frozen pytrees with pure steps. An iteration or a direct method, each in a file."""

from .active_set import ActiveSet, Correction, Refinement, SemismoothNewton
from .adaptive import AdaptiveSOR
from .base import Method
from .dictionary import Dictionary, Ranges, uneven
from .direct import Default, Direct, DirectState, Finishing
from .extragradient import Extragradient
from .homotopy import Homotopy
from .interior_point import InteriorPoint
from .iteration import LEAST_MARGIN, Iteration, State, Sweep, as_iteration
from .lemke import Lemke, LemkePaths, LemkeRestarts
from .modulus import ATMMS, GMMS, GTMMS, MMS, RATMMS, TMMS, Modulus
from .multigrid import Multigrid
from .newton import newton_step
from .newton_krylov import NewtonKrylov
from .parameters import Form, Schedule, form_of
from .problem import INFINITE, ROUNDINGS, Problem, natural_residual
from .product_iteration import ProductIteration
from .projected_cg import ProjectedCG, ThoroughCG
from .psor import PSOR
from .registry import NAMEABLE, NAMES
from .requirements import fits, require_fit
from .shortcut import Shortcut, Trial
from .walk import ActiveSetWalk

__all__ = [
    "ATMMS",
    "GMMS",
    "GTMMS",
    "INFINITE",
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
    "Problem",
    "ProductIteration",
    "ProjectedCG",
    "Ranges",
    "Refinement",
    "Schedule",
    "SemismoothNewton",
    "Shortcut",
    "State",
    "Sweep",
    "ThoroughCG",
    "Trial",
    "as_iteration",
    "fits",
    "form_of",
    "natural_residual",
    "newton_step",
    "require_fit",
    "uneven",
]
