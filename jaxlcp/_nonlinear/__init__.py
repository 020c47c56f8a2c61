"""Nonlinear complementarity, as a layer above `solve`. Start with `newton.py`."""

from .api import solve_nonlinear

__all__ = ["solve_nonlinear"]
