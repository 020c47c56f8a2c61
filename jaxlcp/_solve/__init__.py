"""From the arguments of a solve to its plan, its run, its status and its derivative."""

from .api import solve
from .explain import explain
from .prepare import prepare
from .solution import ConvergenceWarning, Solution, Status
from .unroll import Unrolled, unroll

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "Status",
    "Unrolled",
    "explain",
    "prepare",
    "solve",
    "unroll",
]
