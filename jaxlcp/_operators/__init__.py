"""Storage and row order: everything that depends on how A is held."""

from .block import Block
from .coarsening import COARSEST, Coarsening, can_coarsen, shared_coarsening
from .colouring import Colouring, inverse, two_sides
from .components import Components, component_labels
from .convert import as_operator, is_linear_operator
from .entries import FIRST, ZERO, Entries, fill, gather, to_fill
from .host import HostSplitting
from .host_product import NEEDS_RMATVEC
from .lu import LU, lapack, solve_dense, solve_tridiagonal
from .operator import DenseOperator, Operator, SparseOperator, plan_block
from .padding import padded_alike
from .parts import Vector, can_sample, dot, join, largest, rowwise, sample, squares
from .pattern import Pattern
from .probing import examine, pseudo_random, seems_symmetric
from .product_operator import MatrixFree, matrix_free
from .storage import Rule, Splitting, Storage

__all__ = [
    "COARSEST",
    "FIRST",
    "LU",
    "NEEDS_RMATVEC",
    "ZERO",
    "Block",
    "Coarsening",
    "Colouring",
    "Components",
    "DenseOperator",
    "Entries",
    "HostSplitting",
    "MatrixFree",
    "Operator",
    "Pattern",
    "Rule",
    "SparseOperator",
    "Splitting",
    "Storage",
    "Vector",
    "as_operator",
    "can_coarsen",
    "can_sample",
    "component_labels",
    "dot",
    "examine",
    "fill",
    "gather",
    "inverse",
    "is_linear_operator",
    "join",
    "lapack",
    "largest",
    "matrix_free",
    "padded_alike",
    "plan_block",
    "pseudo_random",
    "rowwise",
    "sample",
    "seems_symmetric",
    "shared_coarsening",
    "solve_dense",
    "solve_tridiagonal",
    "squares",
    "to_fill",
    "two_sides",
]
