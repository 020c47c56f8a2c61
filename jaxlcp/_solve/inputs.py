"""From a user's arguments to checked data in one dtype."""

from typing import Any, TypeVar

import jax
import numpy as np

from .._constraints import Friction
from .._linear import DenseLayout
from .._methods import Default, Direct, Method, require_fit
from .._operators import Operator, SparseOperator, as_operator
from .._support.arrays import Array, cast, is_readable, precision, working_dtype
from .._support.checks import as_real, as_vector, require, require_finite, require_one_batch
from .._support.pytree import is_traced
from .data import UNLIMITED, Data, Settings
from .planning.traits import DENSE_LIMIT, DENSIFY_LIMIT
from .stopping.criterion import Tolerance

T = TypeVar("T")


def check(
    A: Any, data: Data, method: Method | None, *others: object
) -> tuple[Operator, Data, np.dtype]:
    """Raise for whatever is malformed, as far as the host can read it, and choose the dtype."""
    operator = as_operator(A)
    require_storage(operator, method)
    n = operator.shape[0]
    q = as_vector(data.q, "q", n, scalar=False)
    constraints = data.constraints.checked(n)
    z0 = None if data.z0 is None else as_vector(data.z0, "z0", n, scalar=False)
    x0 = None if data.x0 is None else as_vector(data.x0, "x0", n, scalar=False)
    checked = Data(q, constraints, z0, x0)
    require_one_batch(*jax.tree_util.tree_leaves(checked))
    checked = _for_contacts(operator, checked)
    q, constraints, z0, x0 = checked

    least_diagonal = operator._least_diagonal()
    for name, vector in ("q", q), ("x0", x0), ("z0", z0):
        if vector is not None:
            require_finite(vector, name)
    if method is not None:
        require_fit(method, n, least_diagonal, constraints)
    if x0 is not None:  # Once it is clipped to the bounds, this is Ω₁(|x⁰| + x⁰).
        checked = checked._replace(z0=2 * (1.0 if method is None else method._omega1) * x0)

    # Lists have no precision of their own, so they follow the arrays.
    typed = [*([] if _is_list(A) else operator._typed), *([] if _is_list(data.q) else [q])]
    dtype = working_dtype(*typed, traced=is_traced(operator, checked, method, others))
    if operator._has_entries:  # It is cast as it is stored, and keeps what it has analysed.
        return operator, checked, dtype
    with precision(dtype):
        typed_operator = operator._cast(dtype)
    # Only now is it known whether the product closes over traced arrays.
    if is_traced(typed_operator) and (capped := working_dtype(*typed, traced=True)) != dtype:
        return operator._cast(capped), checked, capped
    return typed_operator, checked, dtype


def _for_contacts(A: Operator, data: Data) -> Data:
    """The data, with nothing in any empty slots."""
    law = data.constraints
    if isinstance(law, Friction) and A._rows_of_a_contact not in (None, law.dimension):
        raise ValueError(
            f"the friction has dimension {law.dimension}, but J has {A._rows_of_a_contact} rows "
            "for each contact"
        )
    return data if (empty := A._empty_rows()) is None else data.zeroed(empty)


def require_storage(A: Operator, method: Method | None) -> None:
    """Raise if A cannot be held as the method needs it."""
    if method is not None and not method._layout.suits(A):
        sweeps = "a sweep such as PSOR(), " * A._has_splittings
        raise TypeError(
            f"{type(method).__name__} needs the entries of A, which this operator does not hold; "
            f"name no method, {sweeps}ProjectedCG() or a plain Method of your own"
        )
    sparse = isinstance(A, SparseOperator)
    n = A.shape[0]
    if not isinstance(method, Direct) or (sparse and not isinstance(method._layout, DenseLayout)):
        return
    if n > (DENSIFY_LIMIT if sparse else DENSE_LIMIT):
        raise ValueError(
            f"{type(method).__name__} would need a dense factorisation, which is limited to "
            f"n = {DENSE_LIMIT} for dense input and n = {DENSIFY_LIMIT} for sparse input, but "
            f"n = {n}; name no method, and solve will choose one that suits the size"
        )


def settings(
    A: Any, method: Any, atol: Any, rtol: Any, max_iterations: Any, history: Any, host_callback: Any
) -> Settings:
    return Settings(
        method=resolved(method),
        tolerance=tolerance(atol, rtol),
        max_iterations=None if max_iterations is None else count(max_iterations, "max_iterations"),
        history=bool(history),
        host_callback=flag(host_callback, "host_callback"),
        prepared=isinstance(A, Operator),
    )


def resolved(method: object) -> Method | None:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be None or an instance such as jaxlcp.RATMMS(), not {method!r}"
        )
    return None if isinstance(method, Default) else method


def in_dtype(tree: T, dtype: np.dtype) -> T:
    """Every leaf as an array of `dtype`, so that a new value never looks like a new type."""

    def convert(leaf: Any) -> Array:
        if isinstance(leaf, jax.Array):
            leaf = _auto_sharded(leaf)
            return leaf.astype(dtype) if leaf.weak_type else cast(leaf, dtype)
        return np.asarray(leaf, dtype)

    with np.errstate(over="ignore"):  # A bound beyond float32 rightly becomes infinite.
        return jax.tree.map(convert, tree)


def _auto_sharded(x: jax.Array) -> jax.Array:
    """Explicit mesh axes made automatic, as loops under `vmap` need outside `jax.set_mesh`."""
    sharding = None if is_traced(x) else x.sharding
    if not isinstance(sharding, jax.NamedSharding) or not jax.sharding.get_abstract_mesh().empty:
        return x
    if not isinstance(mesh := sharding.mesh, jax.sharding.Mesh):
        return x
    automatic = jax.sharding.Mesh(mesh.devices, mesh.axis_names)
    return (
        x if mesh == automatic else jax.device_put(x, jax.NamedSharding(automatic, sharding.spec))
    )


def tolerance(atol: Any, rtol: Any) -> Tolerance:
    for name, value in (("atol", atol), ("rtol", rtol)):
        if value is not None and not (isinstance(value, float) and 0 <= value < np.inf):
            value = as_real(value, name)
            if value.ndim:
                raise ValueError(f"{name} must be a scalar, but its shape is {value.shape}")
            if is_readable(value):
                require((value >= 0) & (value < np.inf), value, f"{name} must be finite and ≥ 0")
    return Tolerance(atol, rtol)


def seconds(value: Any) -> float | None:
    if value is None:
        return None
    if is_traced(value) or isinstance(value, bool) or np.ndim(as_real(value, "time_limit")):
        raise TypeError(f"time_limit must be a concrete number of seconds, not {value!r}")
    if not value >= 0:
        raise ValueError(f"time_limit must not be negative or NaN, but it is {value}")
    return float(value)


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def count(value: Any, name: str) -> int:
    """A number of iterations, which has to be known on the host."""
    if is_traced(value) or isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a concrete integer, not {value!r}")
    if value < 0:
        raise ValueError(f"{name} must not be negative, but it is {value}")
    return min(int(value), UNLIMITED)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)
