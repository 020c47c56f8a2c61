"""The kinds of operator, their storages and row orders. Start with `base.py`."""

from .._support.pickles import moved
from .analysis.coarsening import COARSEST, Coarsening, can_coarsen, shared_coarsening
from .analysis.colouring import Colouring, column_colours, inverse, two_sides
from .analysis.components import Components, merged_labels
from .analysis.entries import FIRST, ZERO, Entries, fill, gather, to_fill
from .analysis.pattern import Pattern
from .analysis.row_weights import depends_on_none
from .analysis.symmetry import asymmetry, symmetry_limit
from .base import Operator
from .block import Block
from .block_diagonal import BlockDiagonal, Contacts
from .contacts import ContactOperator
from .convert import as_operator, is_linear_operator
from .lu import LU, lapack, solve_definite, solve_dense, solve_triangular, solve_tridiagonal
from .matrices import DenseOperator, SparseOperator, assembled, plan_block
from .padding import padded_alike
from .parts import Vector, can_sample, dot, join, largest, rowwise, sample, squares
from .splittings.by_contacts import ContactSweeps
from .splittings.csr import HostSplitting
from .storage import Point, Rule, Splitting, Storage

__all__ = [
    "COARSEST",
    "FIRST",
    "LU",
    "ZERO",
    "Block",
    "BlockDiagonal",
    "Coarsening",
    "Colouring",
    "Components",
    "ContactOperator",
    "ContactSweeps",
    "Contacts",
    "DenseOperator",
    "Entries",
    "HostSplitting",
    "Operator",
    "Pattern",
    "Point",
    "Rule",
    "SparseOperator",
    "Splitting",
    "Storage",
    "Vector",
    "as_operator",
    "assembled",
    "asymmetry",
    "can_coarsen",
    "can_sample",
    "column_colours",
    "depends_on_none",
    "dot",
    "fill",
    "gather",
    "inverse",
    "is_linear_operator",
    "join",
    "lapack",
    "largest",
    "merged_labels",
    "padded_alike",
    "plan_block",
    "rowwise",
    "sample",
    "shared_coarsening",
    "solve_definite",
    "solve_dense",
    "solve_triangular",
    "solve_tridiagonal",
    "squares",
    "symmetry_limit",
    "to_fill",
    "two_sides",
]

# Old names, for operators that an earlier release pickled.
moved(
    __name__,
    operator="matrices",
    pattern="analysis.pattern",
    coarsening="analysis.coarsening",
    product_operator="matrix_free.operator",
    products="matrix_free.products",
    host_product="matrix_free.host_product",
)
