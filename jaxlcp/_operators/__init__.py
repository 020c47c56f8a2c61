"""Storage and row order: everything that depends on how A is held."""

from .convert import as_operator
from .dense import DenseSystem
from .lu import LU
from .operator import Layout, Operator, colour_order
from .parts import Vector, can_sample, dot, join, rowwise, sample
from .storage import Rule, Splitting, Storage, System

__all__ = [
    "LU",
    "DenseSystem",
    "Layout",
    "Operator",
    "Rule",
    "Splitting",
    "Storage",
    "System",
    "Vector",
    "as_operator",
    "can_sample",
    "colour_order",
    "dot",
    "join",
    "rowwise",
    "sample",
]
