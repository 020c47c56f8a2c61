"""The methods: frozen pytrees with a pure step, all run by one shared loop."""

from .active_set import ActiveSet, Refinement
from .adaptive import AdaptiveSOR
from .base import Method, State
from .interior_point import InteriorPoint
from .lemke import Lemke, LemkeRestarts
from .modulus import ATMMS, GMMS, GTMMS, MMS, RATMMS, TMMS, Modulus
from .principal_pivots import PrincipalPivots
from .problem import Problem
from .psor import PSOR
from .sweep import Schedule, Sweep

__all__ = [
    "ATMMS",
    "GMMS",
    "GTMMS",
    "MMS",
    "PSOR",
    "RATMMS",
    "TMMS",
    "ActiveSet",
    "AdaptiveSOR",
    "InteriorPoint",
    "Lemke",
    "LemkeRestarts",
    "Method",
    "Modulus",
    "PrincipalPivots",
    "Problem",
    "Refinement",
    "Schedule",
    "State",
    "Sweep",
]
