"""Gradient descent on a method's parameters, verified by convergent runs."""

from .api import tune
from .result import Tuned

__all__ = ["Tuned", "tune"]
