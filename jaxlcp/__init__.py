"""Linear complementarity problems in JAX: find z ≥ 0 with w = Az + q ≥ 0 and zᵀw = 0."""

import _jaxlcp_command

_jaxlcp_command.answer_early()

from . import gallery, io
from ._certificates import Certificate, certify
from ._methods import (
    ATMMS,
    GMMS,
    GTMMS,
    MMS,
    PSOR,
    RATMMS,
    TMMS,
    ActiveSet,
    InteriorPoint,
    Lemke,
    Method,
    Multigrid,
    Schedule,
)
from ._operators import Operator
from ._solve import ConvergenceWarning, Solution, Status, Unrolled, prepare, solve, unroll
from ._tuning import Tuned, tune

__version__ = _jaxlcp_command.VERSION

__all__ = [
    # Solving
    "solve",
    "Solution",
    "Status",
    "ConvergenceWarning",
    "prepare",
    "Operator",
    # Methods
    "RATMMS",
    "ATMMS",
    "GTMMS",
    "GMMS",
    "TMMS",
    "MMS",
    "PSOR",
    "Multigrid",
    "ActiveSet",
    "InteriorPoint",
    "Lemke",
    "Schedule",
    "Method",
    # Tuning
    "tune",
    "Tuned",
    "unroll",
    "Unrolled",
    # Convergence proofs
    "certify",
    "Certificate",
    # Problems and files
    "gallery",
    "io",
]
