"""From the caller's matrices and vectors to a checked family."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from .._linear import MultilevelLayout, coarsening_of
from .._methods import Method
from .._operators import Operator, SparseOperator, as_operator, is_linear_operator
from .._solve import inputs
from .._solve.inputs import Data
from .._support.arrays import as_real, cast, frozen, is_readable, precision, working_dtype
from .._support.pytree import stack
from .ragged import Member

_DEFAULTS = Data(np.zeros(()), np.zeros(()), np.full((), np.inf), np.zeros(()))


def matrices_of(A: Any, q: Any) -> Operator | list[Operator]:
    """One operator, with a leading axis on its values for several matrices of one pattern.

    Matrices that differ in pattern or size stay a list.
    """
    if isinstance(A, Operator):
        return A
    if isinstance(A, list | tuple) and any(map(_is_matrix, A)):
        members = [as_operator(member) for member in A]
        if not all(member._has_entries for member in members):
            return _stacked_products(members, q)
        if len({(jax.tree.structure(member), member.shape) for member in members}) > 1:
            return members
        if isinstance(members[0], SparseOperator) or any(isinstance(M, Operator) for M in A):
            return members[0]._replace(values=np.stack([member.values for member in members]))
    if _is_sparse(A) or is_linear_operator(A) or callable(A):
        return as_operator(A)
    values = as_real(A, "A")
    if values.ndim == 3 and len(values):
        return as_operator(values[0])._replace(values=values)
    return as_operator(values)


def uniform(A: Operator, data: Data, method: Method) -> tuple[Operator, Data, np.dtype]:
    """Each matrix that this process can read is checked."""
    members = [A]
    if A._is_batch:
        own = jax.tree.map(lambda x: np.asarray(x if is_readable(x) else x.addressable_data(0)), A)
        members = [jax.tree.map(itemgetter(i), own) for i in range(own._members)]
        data = Data._make(_as_rows(v, A._members, A.shape[0]) for v in data)
    (_, data, dtype), *_ = (inputs.check(member, data, method) for member in members)
    _require_rows(A)
    sizes = {len(v) for v in data if v is not None and v.ndim == 2}
    sizes |= {A._members} if A._is_batch else set()
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(f"a family needs one positive number of members, not {sorted(sizes)}")
    with precision(dtype):
        data = inputs.in_dtype(data, dtype)
        if not A._has_entries:
            return A._cast(dtype)._beside(data.q), data, dtype
    return _with_levels(_in_precision(A, dtype), method), data, dtype


def ragged(
    matrices: Sequence[Operator], data: Data, method: Method
) -> tuple[list[Member], np.dtype]:
    """A vector that is given for any member is then there for all."""
    columns = (_for_each(v, name, matrices) for name, v in data._asdict().items())
    checked = []
    for i, (A, *vectors) in enumerate(zip(matrices, *columns, strict=True)):
        try:
            checked.append(inputs.check(A, Data(*vectors), method))
            _require_rows(A)
            if checked[-1][1].members is not None:
                raise ValueError("each of its vectors must have one axis")
        except (ValueError, TypeError) as error:
            raise type(error)(f"member {i} of the family: {error}") from None
    operators, each, dtypes = zip(*checked, strict=True)
    dtype = np.result_type(*dtypes)
    given = [any(v is not None for v in vectors) for vectors in zip(*each, strict=True)]

    def complete(own: Data) -> Data:
        return Data._make(
            np.full(own.q.shape, blank if v is None else v, dtype) if needed else None
            for v, blank, needed in zip(own, _DEFAULTS, given, strict=True)
        )

    on_host = (_in_precision(jax.device_get(A), dtype) for A in operators)
    with np.errstate(over="ignore"):  # A bound beyond float32 rightly becomes infinite.
        return list(zip(on_host, map(complete, each), strict=True)), dtype


def _stacked_products(members: list[Operator], q: Any) -> Operator:
    """Asking for its norms tests each one. In a batch a fault would only show as a status."""
    dtype = working_dtype(
        *(x for A in members for x in A._typed), *jax.tree.leaves(q), traced=False
    )
    with precision(dtype):
        members = [A._cast(dtype) for A in members]
        if len({(jax.tree.structure(A), A.shape) for A in members}) > 1:
            raise ValueError(
                "matrix-free members of a family must share one product and size; make them with "
                "with_values"
            )
        for A in members:
            A._row_norms()
    return stack(members) if jax.tree.leaves(members[0].values) else members[0]


def _is_sparse(A: Any) -> bool:
    return isinstance(A, BCOO | BCSR) or scipy.sparse.issparse(A)


def _is_matrix(A: Any) -> bool:
    """As against a row of one, which `np.matrix` gives two axes."""
    if isinstance(A, list | tuple):
        return any(isinstance(row, list | tuple) or np.ndim(row) for row in A)
    return isinstance(A, Operator) or _is_sparse(A) or is_linear_operator(A) or np.ndim(A) == 2


def _is_one_each(value: Any, members: int, n: int | None) -> bool:
    """Whether a list has an entry for each member. One of n numbers is a vector that all share."""
    if not isinstance(value, list | tuple) or len(value) != members:
        return False
    return members != n or any(v is None or np.ndim(v) for v in value)


def _as_rows(value: Any, members: int, n: int) -> Any:
    """A list with a number for each member as an array with a row for each."""
    if _is_one_each(value, members, n) and all(v is not None and not np.ndim(v) for v in value):
        return np.repeat(np.asarray(value)[:, None], n, axis=1)
    return value


def _for_each(value: Any, name: str, matrices: Sequence[Operator]) -> Sequence[Any]:
    count, sizes = len(matrices), {A.shape[0] for A in matrices}
    if _is_one_each(value, count, min(sizes) if len(sizes) == 1 else None):
        return value
    nested = isinstance(value, list | tuple) and any(map(np.ndim, value))
    if not (nested or (np.ndim(value) == 2 and np.size(value, 1) > 1)):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"a family needs one number of members, but A has {count} and {name} has {len(value)}"
        )
    return value


def _require_rows(A: Operator) -> None:
    if A.shape[0] == 0:
        raise ValueError("an empty problem has nothing to tune")


def _in_precision(A: Operator, dtype: np.dtype) -> Operator:
    """A with fixed values of that dtype; the same object, and so its storages, if it has them."""
    loose = isinstance(A.values, np.ndarray) and A.values.flags.writeable
    return A if A.dtype == dtype and not loose else A._replace(values=frozen(cast(A.values, dtype)))


def _with_levels(A: Operator, method: Method) -> Operator:
    """Several matrices share the levels of their mean, if the method needs any."""
    multilevel = isinstance(method._layout, MultilevelLayout)
    if not (A._is_batch and isinstance(A, SparseOperator) and multilevel):
        return A
    mean = A._replace(values=np.mean(np.asarray(A.values), axis=0))
    return A._replace(_coarsening=coarsening_of(mean))
