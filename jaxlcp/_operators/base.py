"""What every kind of operator is asked, and the answers of one that can only multiply.

A new kind gives `shape`, `_matvec`, `_transpose` and `_row_norms`. With those the default solve,
its derivative and a user's methods work. It may then offer a diagonal, and splittings for sweeps.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import jax.core
import numpy as np

from .._support.arrays import Array, cast, frozen, namespace
from .._support.checks import as_real
from .._support.pytree import PyTree, is_traced
from .block_diagonal import Contacts
from .storage import Splitting, Storage

if TYPE_CHECKING:
    from .matrices import SparseOperator

T = TypeVar("T")


class Operator(PyTree):
    """A square matrix prepared for solving; made by `prepare`, `matrix_free` or `contacts`.

    It is a pytree that holds `values`, so `jit`, `grad` and `vmap` treat it as they would those.

    Attributes:
        values: The (n, n) entries of a dense matrix. For a sparse one, the stored entries in the
            order of SciPy's canonical CSR form: by row, then by column, with duplicates summed.
            For a matrix-free one, the pytree that its product takes. For contacts, J.
            They are read-only: change them through `with_values`.
    """

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.values.dtype)

    def with_values(self, values: Any) -> Self:
        """The same pattern with new values, which may be traced. No analysis is repeated."""
        values = as_real(values, "values")
        if values.shape != self.values.shape:
            raise ValueError(f"values must have shape {self.values.shape}, not {values.shape}")
        return self._replace(values=frozen(values))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, values=frozen(state["values"]))
        vars(self).update(self._fields())  # The defaults of fields that an older pickle lacks.

    # Products

    def _matvec(self, v: Array) -> Array:
        raise NotImplementedError

    def _row_norms(self) -> Array:
        """The 1-norms of the rows, or estimates. A sparse matrix leaves them to its layouts."""
        raise NotImplementedError

    def _transpose(self) -> "Operator":
        raise NotImplementedError

    def _adjoint(self) -> "Operator | None":
        """The transpose, for a derivative. None is a proof of symmetry, which no product gives."""
        return self._transpose()

    def _tangent(self, change: "Operator", v: Array) -> Array:
        """The derivative of Av along a `change` of the values."""
        return jax.jvp(lambda A: A._matvec(v), (self,), (change,))[1]

    def _linearised(self) -> "Operator":
        """With a product that JAX can transpose."""
        return self

    @property
    def _entries(self) -> int:
        """The work of a product, in stored entries. It takes at least one pass over v."""
        return self.shape[0]

    @property
    def _product_seconds(self) -> float:
        """The measured time of a product, where `_entries` says too little."""
        return 0.0

    # What it may offer beside them

    _has_entries: ClassVar[bool] = False
    """Whether it has `_on_host`, `_sparse` and `_array`, which factorisations and levels need."""

    _has_splittings: ClassVar[bool] = False
    """Whether it has `_splitting`, which sweeps need."""

    _can_be_assembled: ClassVar[bool] = False
    """Whether it has no entries, but can form `_on_host`, `_sparse` and `_array` from factors."""

    def _known_diagonal(self) -> Array | None:
        """A scalar or a vector. It only scales steps, and has no say in a verdict."""
        return None

    def _splitting(self, coloured: bool) -> Splitting:
        raise NotImplementedError

    def _two_way_splitting(self, coloured: bool) -> Splitting:
        """One that has `solve_upper`, if that needs more than `_splitting` holds."""
        return self._splitting(coloured)

    def _contact_sweeps(self, contacts: Contacts, coloured: bool) -> Storage:
        """What takes the place of a splitting where there is friction."""
        raise NotImplementedError

    def _on_host(self) -> Any:
        """The concrete matrix in float64, as an array of NumPy or of SciPy."""
        raise NotImplementedError

    def _sparse(self) -> "SparseOperator":
        """The concrete matrix with only its nonzeros stored, unless it is sparse already."""
        raise NotImplementedError

    def _array(self) -> Array:
        raise NotImplementedError

    @property
    def _assembled_entries(self) -> float:
        """If it can be assembled, and is concrete: the most that its sparse form would store."""
        raise NotImplementedError

    # What is known of it

    @property
    def _is_declared_symmetric(self) -> bool:
        return False

    def _seems_symmetric(self) -> bool:
        """For concrete values. It may pick a method, but never stands in for the transpose."""
        return self._is_declared_symmetric

    def _least_diagonal(self) -> tuple[float, int] | None:
        """That entry and its row, if the host can tell. Entries that are not finite raise."""
        return None

    @property
    def _rows_of_a_contact(self) -> int | None:
        """If it is made of contacts. Friction has to have that dimension."""
        return None

    def _empty_rows(self) -> Array | None:
        """A mask of the rows of the identity that only hold a place. Their data counts as 0."""
        return None

    def _component_labels(self, host: bool) -> Array | None:
        """A number below n for each row's connected component, or None to treat all as one."""
        return None

    def _hinting(self) -> Self:
        """The operator with a memory of its present values, if a plan could use that."""
        return self

    def _prepared(self) -> "Operator | None":
        """The operator with those values."""
        return None

    # Its precision, its batches and its devices

    @property
    def _typed(self) -> list[Array]:
        """The arrays that have a say in the precision of a solve."""
        return [self.values]

    def _cast(self, dtype: np.dtype) -> "Operator":
        return self if self.dtype == dtype else self._replace(values=cast(self.values, dtype))

    @property
    def _is_batch(self) -> bool:
        """Whether the values have a leading axis, as those of a family do."""
        return False

    @property
    def _members(self) -> int:
        """The length of that axis."""
        return len(jax.tree.leaves(self)[0])

    @property
    def _is_on_host(self) -> bool:
        """Whether its product is NumPy code, which a program has to call back to."""
        return False

    @property
    def _suits_host(self) -> bool:
        """Whether it takes NumPy's vectors, and returns them with no transfer."""
        return False

    @property
    def _is_sharded(self) -> bool:
        return False

    def _beside(self, q: Array) -> "Operator":
        """The operator, for vectors that are spread over devices as q is."""
        return self

    def _typed_as(self, specs: tuple[jax.P, ...]) -> Self:
        """`specs` are the explicit shardings of its values and of v. The product may need them."""
        return self

    def _on_device(self) -> "Operator":
        """With its values copied there once, and not for each product."""
        loose = any(namespace(x) is np for x in jax.tree.leaves(self))
        return self._derive(_on_device) if loose else self

    # What has been derived from it

    @functools.cached_property
    def _derived(self) -> dict[Hashable, Any]:
        """Transformations drop this with the instance."""
        return {}

    def _derive(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """build(self, *arguments), kept for the next call unless it is traced."""
        key = build, *arguments
        if key in self._derived:
            return self._derived[key]
        built = build(self, *arguments)
        if not is_traced(self.values, built):
            self._derived[key] = built
        return built


def _on_device(A: Operator) -> Operator:
    with jax.core.eval_context():
        return jax.device_put(A)
