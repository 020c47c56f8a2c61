"""From the caller's matrices and vectors to a checked family."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from .._constraints import Box, Coulomb, Friction, as_box, by_contact
from .._linear import MultilevelLayout, coarsening_of
from .._methods import Method
from .._operators import ContactOperator, Operator, SparseOperator, as_operator, is_linear_operator
from .._solve import inputs
from .._solve.data import Data
from .._support.arrays import cast, frozen, is_readable, precision, working_dtype
from .._support.checks import as_real
from .._support.pytree import stack
from .ragged import Member


class Vectors(NamedTuple):
    """As the caller gave them: each for all members, or as a list with an entry for each."""

    q: Any
    lower: Any
    upper: Any
    z0: Any
    x0: Any


_DEFAULTS = Vectors(0.0, 0.0, np.inf, 0.0, 0.0)


def matrices_of(A: Any, q: Any) -> Operator | list[Operator]:
    """One operator, with a leading axis on its values for several matrices of one pattern.

    Matrices that differ in pattern or size stay a list, and so do scenes of contacts.
    """
    if isinstance(A, ContactOperator) and A._is_batch:
        return _unstacked(A)
    if isinstance(A, Operator):
        return A
    if isinstance(A, list | tuple) and any(map(_is_matrix, A)):
        members = [as_operator(member) for member in A]
        are_scenes = [isinstance(member, ContactOperator) for member in members]
        if all(are_scenes):
            return members
        if any(are_scenes):
            raise TypeError("a family cannot mix operators of contacts with other matrices")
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


def uniform(
    A: Operator, vectors: Vectors, friction: Any, method: Method
) -> tuple[Operator, Data, np.dtype]:
    """Each matrix that this process can read is checked."""
    members = [A]
    if A._is_batch:
        members = _unstacked(A)
        vectors = Vectors._make(_as_rows(v, A._members, A.shape[0]) for v in vectors)
    given = Data.of(*vectors, _as_batch(friction, A.shape[0]))
    (_, data, dtype), *_ = (inputs.check(member, given, method) for member in members)
    _require_rows(A)
    sizes = {len(v) for v in jax.tree.leaves(data) if v.ndim == 2}
    sizes |= {A._members} if A._is_batch else set()
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(f"a family needs one positive number of members, not {sorted(sizes)}")
    with precision(dtype):
        data = inputs.in_dtype(data, dtype)
        if not A._has_entries:
            return A._cast(dtype)._beside(data.q), data, dtype
    return _with_levels(_in_precision(A, dtype), method), data, dtype


def ragged(
    matrices: Sequence[Operator], vectors: Vectors, friction: Any, method: Method
) -> tuple[list[Member], np.dtype]:
    """A vector that is given for any member is then there for all."""
    columns = (_for_each(v, name, matrices) for name, v in vectors._asdict().items())
    laws = _laws(friction, len(matrices))
    checked = []
    for i, (A, *own) in enumerate(zip(matrices, *columns, laws, strict=True)):
        try:
            checked.append(inputs.check(A, Data.of(*own), method))
            _require_rows(A)
            if checked[-1][1].members is not None:
                raise ValueError("each of its vectors must have one axis")
        except (ValueError, TypeError) as error:
            raise type(error)(f"member {i} of the family: {error}") from None
    operators, data, dtypes = zip(*checked, strict=True)
    dtype = np.result_type(*dtypes)
    sets = (own.constraints for own in data)  # Only these two kinds can be padded.
    boxes = (own.bounds if isinstance(own, Friction) else as_box(own) for own in sets)
    each = [
        Vectors(own.q, box.lower, box.upper, own.z0, own.x0)
        for own, box in zip(data, boxes, strict=True)
    ]
    given = [any(v is not None for v in column) for column in zip(*each, strict=True)]

    def complete(own: Vectors, found: Data, law: Coulomb | None) -> Data:
        mu = found.constraints.mu if isinstance(found.constraints, Friction) else []
        q, lower, upper, z0, x0 = Vectors._make(
            np.full(own.q.shape, blank if v is None else v, dtype) if needed else None
            for v, blank, needed in zip(own, _DEFAULTS, given, strict=True)
        )
        box = Box(lower, upper)
        return Data(q, Friction(np.asarray(mu, dtype), box, law.dimension) if law else box, z0, x0)

    on_host = (_in_precision(jax.device_get(A), dtype) for A in operators)
    with np.errstate(over="ignore"):  # A bound beyond float32 rightly becomes infinite.
        return list(zip(on_host, map(complete, each, data, laws), strict=True)), dtype


def _unstacked(A: Operator) -> list[Operator]:
    """The members of a batch that this process can read."""
    own = jax.tree.map(lambda x: np.asarray(x if is_readable(x) else x.addressable_data(0)), A)
    return [jax.tree.map(itemgetter(i), own) for i in range(own._members)]


def _laws(friction: Any, count: int) -> Sequence[Coulomb | None]:
    """One for each member, from a list, from a batch, or from one that they share."""
    if isinstance(friction, Coulomb) and np.ndim(mu := vars(friction)["mu"]) == 2:
        friction = [Coulomb(row, friction.dimension) for row in mu]
    if not isinstance(friction, list | tuple):
        return [friction] * count
    _require_laws(friction)
    _require_count(friction, "friction", count)
    return friction


def _as_batch(friction: Any, n: int) -> Any:
    """A list of laws for n rows as one, with a row of coefficients for each."""
    if not isinstance(friction, list | tuple):
        return friction
    _require_laws(friction)
    d = friction[0].dimension
    rows = [by_contact(law.mu, d, n) for law in friction]
    if len(shapes := {mu.shape for mu in rows}) > 1 or rows[0].ndim > 1:
        raise ValueError(
            "problems of one sparsity pattern need one coefficient for each of the same contacts, "
            f"but the shapes of mu are {sorted(shapes)}"
        )
    return Coulomb(np.stack(rows), d)


def _require_laws(laws: Sequence[Any]) -> None:
    if not laws or not all(isinstance(law, Coulomb) for law in laws):
        raise TypeError(f"friction must be a jaxlcp.Coulomb(mu) or a list of them, not {laws!r}")
    if len({law.dimension for law in laws}) > 1:
        raise ValueError("the members of a family need contacts of one dimension")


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
    if not jax.tree.leaves(members[0].values):
        return members[0]
    if not (family := stack(members))._is_batch:
        raise TypeError(f"a {type(family).__name__} cannot hold a family; tune on one of them")
    return family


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
    count = len(matrices)
    sizes = {A.shape[0] for A in matrices}
    if _is_one_each(value, count, min(sizes) if len(sizes) == 1 else None):
        return value
    nested = isinstance(value, list | tuple) and any(map(np.ndim, value))
    if not (nested or (np.ndim(value) == 2 and np.size(value, 1) > 1)):
        return [value] * count
    _require_count(value, name, count)
    return value


def _require_count(value: Any, name: str, count: int) -> None:
    if len(value) != count:
        raise ValueError(
            f"a family needs one number of members, but A has {count} and {name} has {len(value)}"
        )


def _require_rows(A: Operator) -> None:
    if A.shape[0] == 0:
        raise ValueError("an empty problem has nothing to tune")


def _in_precision(A: Operator, dtype: np.dtype) -> Operator:
    """A with fixed values of that dtype; the same object, and so its storages, if it has them."""
    if not A._has_entries:
        return A._cast(dtype)
    loose = isinstance(A.values, np.ndarray) and A.values.flags.writeable
    return A if A.dtype == dtype and not loose else A._replace(values=frozen(cast(A.values, dtype)))


def _with_levels(A: Operator, method: Method) -> Operator:
    """Several matrices share the levels of their mean, if the method needs any."""
    multilevel = isinstance(method._layout, MultilevelLayout)
    if not (A._is_batch and isinstance(A, SparseOperator) and multilevel):
        return A
    mean = A._replace(values=np.mean(np.asarray(A.values), axis=0))
    return A._replace(_coarsening=coarsening_of(mean))
