"""The set in which z has to lie: what is asked of any, and the box."""

from .base import Constraints
from .box import INFINITE, ORTHANT, Active, Box, as_box

__all__ = ["INFINITE", "ORTHANT", "Active", "Box", "Constraints", "as_box"]
