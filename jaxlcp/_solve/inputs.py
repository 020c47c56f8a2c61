"""From a user's arguments to checked data in one dtype."""

import dataclasses
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._linear import DenseLayout, Stored, Usage
from .._methods import INFINITE, Default, Direct, Method, Problem, require_fit
from .._operators import Components, Operator, SparseOperator, Storage, as_operator
from .._support.arrays import (
    Array,
    as_real,
    cast,
    is_readable,
    namespace,
    precision,
    require,
    require_finite,
    working_dtype,
)
from .._support.pytree import STATIC, PyTree, is_traced
from .._support.reductions import maximum
from .planning.traits import DENSE_LIMIT, DENSIFY_LIMIT
from .stopping.criterion import Tolerance

T = TypeVar("T")

UNLIMITED = 2**30
"""More iterations than any solve takes, with room to add in 32 bits."""

_COLD_STEPS, _WARM_STEPS = 12, 3  # The Newton steps that a solve is likely to take.


class Data(NamedTuple):
    """The vectors of a problem, in the caller's order. None stands for each default."""

    q: Array
    lower: Array | None = None
    upper: Array | None = None
    z0: Array | None = None

    def arranged(
        self, stored: Stored, labels: Array | None = None
    ) -> tuple[Problem[Storage], Array | None]:
        """The problem and the start in the storage's row order. Only a verdict needs `labels`."""
        storage, scale, weight = stored
        q, lower, upper, z0, labels = jax.tree.map(
            lambda v: storage.arrange(namespace(scale).asarray(v)), (*self, labels)
        )
        return Problem(storage, scale, q, lower, upper, Components(labels), weight), z0

    def is_well_formed(self, scale: Array | float = 1.0) -> Array:
        """What `check` asks of values that it can read. `scale` holds the norms of A's rows."""
        return ~maximum(~self.sound_rows(scale))

    def sound_rows(self, scale: Array | float) -> Array:
        q, low, high, z0 = jax.lax.optimization_barrier(self)  # Or XLA folds constants, slowly.
        low, high = 0 if low is None else low, np.inf if high is None else high
        sound = (
            jnp.isfinite(q)
            & jnp.isfinite(scale)
            & (low <= high)
            & (low < np.inf)
            & (high > -np.inf)
        )
        return sound & (z0 is None or jnp.isfinite(z0))

    @property
    def bounded(self) -> np.ndarray:
        """On the host: which unknowns have a bound."""
        if self.lower is None:
            return np.ones(self.q.shape[-1], bool)
        upper = np.inf if self.upper is None else np.asarray(self.upper)
        return (np.asarray(self.lower) > -INFINITE) | (upper < INFINITE)

    @property
    def usage(self) -> Usage:
        """On the host. Where every bound fixes its unknown, the problem is one linear system."""
        bounded, lower = self.bounded, 0 if self.lower is None else self.lower
        if self.upper is not None and np.all(~bounded | (lower == self.upper)):
            return Usage(bounded, 1)
        return Usage(bounded, _COLD_STEPS if self.z0 is None else _WARM_STEPS)

    @property
    def batch_axes(self) -> Self:
        return self._make(0 if v is not None and v.ndim == 2 else None for v in self)

    @property
    def members(self) -> int | None:
        """The number of problems in a batch; None for one problem."""
        return next((len(v) for v in self if v is not None and v.ndim == 2), None)

    def member(self, i: int | slice) -> Self:
        return jax.tree.map(lambda v: v[i] if v.ndim == 2 else v, self)


class Settings(PyTree):
    """The other arguments of `solve`, and whether A came `prepared`.

    `on_host` asks that a named sweep or cycle on a matrix that did not come so compile nothing.
    """

    method: Method | None = None
    tolerance: Tolerance = dataclasses.field(default_factory=Tolerance)
    max_iterations: int | None = dataclasses.field(default=None, metadata=STATIC)
    history: bool = dataclasses.field(default=False, metadata=STATIC)
    host_callback: bool = dataclasses.field(default=False, metadata=STATIC)
    prepared: bool = dataclasses.field(default=True, metadata=STATIC)
    on_host: bool = dataclasses.field(default=False, metadata=STATIC)


def check(
    A: Any, data: Data, method: Method | None, *others: object
) -> tuple[Operator, Data, np.dtype]:
    """Raise for whatever is malformed, as far as the host can read it, and choose the dtype."""
    operator = as_operator(A)
    require_storage(operator, method)
    n = operator.shape[0]
    q = _vector(data.q, "q", n, scalar=False)
    lower = None if _is_scalar(data.lower, 0) else _vector(data.lower, "lower", n)
    upper = None if _is_scalar(data.upper, np.inf) else _vector(data.upper, "upper", n)
    z0 = None if data.z0 is None else _vector(data.z0, "z0", n, scalar=False)
    checked = Data(q, lower, upper, z0)
    if len({len(v) for v in checked if v is not None and v.ndim == 2}) > 1:
        raise ValueError("q, lower, upper and z0 differ in their number of problems")

    least_diagonal = operator._least_diagonal()
    require_finite(q, "q")
    if z0 is not None:
        require_finite(z0, "z0")
    if (lower is not None or upper is not None) and is_readable(lower, upper):
        low = np.asarray(0.0 if lower is None else lower)
        high = np.asarray(np.inf if upper is None else upper)
        require(low < np.inf, low, "lower must be a number or -inf, not NaN or +inf")
        if upper is not None:
            require(high > -np.inf, high, "upper must be a number or +inf, not NaN or -inf")
            require(low <= high, high, "upper must not be below lower")
    if method is not None:
        require_fit(method, n, least_diagonal)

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


def require_storage(A: Operator, method: Method | None) -> None:
    """Raise if A cannot be held as the method needs it."""
    if method is not None and not method._layout.suits(A):
        raise TypeError(
            f"{type(method).__name__} needs the entries of A, and a matrix-free operator has only "
            "its product; name no method, ProjectedCG() or a method of your own"
        )
    sparse, n = isinstance(A, SparseOperator), A.shape[0]
    if not isinstance(method, Direct) or (sparse and not isinstance(method._layout, DenseLayout)):
        return
    if n > (DENSIFY_LIMIT if sparse else DENSE_LIMIT):
        raise ValueError(
            f"{type(method).__name__} would need a dense factorisation, which is limited to "
            f"n = {DENSE_LIMIT} for dense input and n = {DENSIFY_LIMIT} for sparse input, but "
            f"n = {n}; name no method, and solve will choose one that suits the size"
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


def _is_scalar(value: Any, default: float) -> bool:
    return value is None or (isinstance(value, int | float | np.number) and value == default)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _vector(value: Any, name: str, n: int, scalar: bool = True) -> Array:
    """A vector (n,) or a batch (k, n). Columns, and the rows of `np.matrix`, count as vectors."""
    v = as_real(value, name)
    if v.ndim == 0 and scalar:
        return jnp.broadcast_to(v, (n,)) if isinstance(v, jax.Array) else np.full(n, v)
    if v.shape == (n, 1) or (isinstance(value, np.matrix) and v.shape == (1, n)):
        return v.reshape(n)
    if v.ndim not in (1, 2) or v.shape[-1] != n:
        raise ValueError(
            f"{name} has shape {v.shape}, but A has shape {(n, n)}: expected ({n},), or (k, {n}) "
            "for k problems"
        )
    return v
