"""Multigrid for problems with bounds."""

from .cycle import Multigrid

__all__ = ["Multigrid"]
