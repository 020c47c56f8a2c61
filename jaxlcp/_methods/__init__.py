"""The methods: frozen pytrees with a pure step, all run by one shared loop."""

from .active_set import ActiveSet, Correction, Probe, Refinement
from .adaptive import AdaptiveSOR
from .base import Method, State
from .default import Default
from .interior_point import InteriorPoint
from .lemke import Lemke, LemkeRestarts
from .modulus import ATMMS, GMMS, GTMMS, MMS, RATMMS, TMMS, Modulus
from .multigrid import Multigrid
from .parameters import Form, Schedule, form_of
from .principal_pivots import PrincipalPivots
from .problem import INFINITE, Problem
from .psor import PSOR
from .registry import NAMEABLE, NAMES
from .sweep import Sweep

__all__ = [
    "ATMMS",
    "GMMS",
    "GTMMS",
    "INFINITE",
    "MMS",
    "NAMEABLE",
    "NAMES",
    "PSOR",
    "RATMMS",
    "TMMS",
    "ActiveSet",
    "AdaptiveSOR",
    "Correction",
    "Default",
    "Form",
    "InteriorPoint",
    "Lemke",
    "LemkeRestarts",
    "Method",
    "Modulus",
    "Multigrid",
    "PrincipalPivots",
    "Probe",
    "Problem",
    "Refinement",
    "Schedule",
    "State",
    "Sweep",
    "form_of",
]
