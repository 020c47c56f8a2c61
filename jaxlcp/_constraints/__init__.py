"""The set in which z has to lie: what is asked of any, the box, and contacts with friction."""

from .base import Constraints
from .box import INFINITE, ORTHANT, Active, Box, as_box
from .coulomb import Coulomb, by_contact
from .friction import Friction, held_within, within_disc
from .smoothing import Smoothed

__all__ = [
    "INFINITE",
    "ORTHANT",
    "Active",
    "Box",
    "Constraints",
    "Coulomb",
    "Friction",
    "Smoothed",
    "as_box",
    "by_contact",
    "held_within",
    "within_disc",
]
