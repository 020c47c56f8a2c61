"""The stopping rule, the loop, the choice of method, the status and the implicit derivative."""

from .api import prepare, solve
from .explain import explain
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
