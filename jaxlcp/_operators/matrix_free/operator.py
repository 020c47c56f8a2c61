"""Operators that have no entries, and offer only their product with a vector."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._support.arrays import Array, cast, frozen, is_in_host_memory, namespace
from ..._support.checks import as_real, require_finite
from ..._support.closures import Closure
from ..._support.interrupts import held
from ..._support.programs import jit
from ..._support.pytree import STATIC, is_traced
from ..base import Operator
from .host_product import NEEDS_RMATVEC, HostProduct
from .probing import examine
from .products import Linearised, Product, UserProduct, unwrapped, wrapped


class MatrixFree(Operator):
    """A solve first casts it to one dtype, which traces the product and flattens the values.

    Attributes:
        _diagonal: A scalar or a vector, if the caller knows it. It has no say in a verdict.
        _symmetric: What the caller claims.
        _dtype: That of v, once it has been cast.
        _sharding: That of v, for work that is done outside the program that holds q.
    """

    values: Any
    _diagonal: Array | None
    _product: Product = dataclasses.field(metadata=STATIC)
    _n: int = dataclasses.field(metadata=STATIC)
    _symmetric: bool = dataclasses.field(default=False, metadata=STATIC)
    _dtype: np.dtype | None = dataclasses.field(default=None, metadata=STATIC)
    _sharding: jax.NamedSharding | None = dataclasses.field(default=None, metadata=STATIC)

    @classmethod
    def of(cls, A: LinearOperator) -> Self:
        as_real(np.empty(0, A.dtype), "A")
        return cls((), None, HostProduct(A), int(A.shape[0]))

    @property
    def shape(self) -> tuple[int, int]:
        return self._n, self._n

    @property
    def dtype(self) -> np.dtype:
        sizes = [x.dtype.itemsize for x in self._typed if jnp.issubdtype(x.dtype, jnp.floating)]
        return self._dtype or np.dtype(np.float32 if max(sizes, default=8) <= 4 else np.float64)

    def with_values(self, values: Any) -> Self:
        """The same product with new values of the same structure and shapes. They may be traced."""
        values = wrapped(values)
        given, own = (
            [jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))]
            for x in (values, self.values)
        )
        if given != own:
            raise ValueError(f"values must have the structure and shapes {own}, not {given}")
        return self._replace(values=values)

    def __repr__(self) -> str:
        return f"Operator(n={self._n}, matrix-free{', symmetric' * self._symmetric})"

    def _matvec(self, v: Array) -> Array:
        if self._is_on_host or namespace(v) is not np:
            return self._product(self.values, v)
        with held():
            return np.asarray(_multiplied(self._on_device(), v))

    def _row_norms(self) -> Array:
        return examine(self).scale

    def _transpose(self) -> Self:
        if isinstance(self._product, HostProduct):
            return self._replace(_product=self._product.flipped())
        return self._replace(_product=Linearised(self._product, transposed=True))

    def _adjoint(self) -> Self:
        if self._lacks_transpose and not self._seems_symmetric():
            raise TypeError(NEEDS_RMATVEC)
        return self._transpose()

    @property
    def _lacks_transpose(self) -> bool:
        return isinstance(self._product, HostProduct) and not self._product.has_rmatvec

    def _without_guesses(self) -> Self:
        """Itself; but for a transpose that has to be guessed, the operator that it came from."""
        flipped = isinstance(self._product, HostProduct) and self._product.transposed
        return self._transpose() if flipped and self._lacks_transpose else self

    def _linearised(self) -> Self:
        return self if self._is_on_host else self._replace(_product=Linearised(self._product))

    @property
    def _product_seconds(self) -> float:
        return examine(self).seconds

    def _known_diagonal(self) -> Array | None:
        return self._diagonal

    @property
    def _is_declared_symmetric(self) -> bool:
        return self._symmetric

    def _seems_symmetric(self) -> bool:
        return bool(examine(self).symmetric)

    @property
    def _typed(self) -> list[Array]:
        if isinstance(self._product, HostProduct):
            return [np.empty(0, self._product.operator.dtype)]
        leaves = jax.tree.leaves(self.values)
        return [x for x in leaves if hasattr(x, "dtype") and not getattr(x, "weak_type", False)]

    def _cast(self, dtype: np.dtype) -> "MatrixFree":
        return self._derive(_cast, dtype) if self._dtype is None else self

    @property
    def _is_batch(self) -> bool:
        return isinstance(self._product, Closure) and self._product.is_batch(self.values)

    @property
    def _is_on_host(self) -> bool:
        return isinstance(self._product, HostProduct)

    @property
    def _suits_host(self) -> bool:
        if self._is_on_host:
            return True
        return self._sharding is None and jax.default_backend() == "cpu" and is_in_host_memory(self)

    @property
    def _is_sharded(self) -> bool:
        return self._sharding is not None

    def _beside(self, q: Array) -> "MatrixFree":
        sharding = q.sharding if isinstance(q, jax.Array) and not is_traced(q) else None
        if not isinstance(sharding, jax.NamedSharding) or sharding.num_devices == 1:
            return self
        rows = jax.P(*tuple(sharding.spec)[q.ndim - 1 :])
        return self._derive(_sharded, jax.NamedSharding(sharding.mesh, rows))

    def _typed_as(self, specs: tuple[jax.P, ...]) -> Self:
        if not isinstance(self._product, UserProduct):
            return self
        return self._replace(_product=self._product.typed_as(specs))


def matrix_free(
    product: Callable[[Any, jax.Array], jax.Array],
    n: int,
    values: Any,
    symmetric: bool = False,
    diagonal: Any = None,
) -> Operator:
    """The n × n matrix A for which `product(values, v)` is Av.

    The operator is accepted wherever A is, by the methods that need no entries. A solve first tests
    the product on a few vectors, and refuses one that is not linear, or not symmetric as claimed.

    Args:
        product: A JAX function that is linear in v, and returns v's shape (n,) and dtype.
        n: The number of unknowns.
        values: Any pytree of arrays, or None. They can be traced, batched, sharded and
            differentiated, and `with_values` replaces them.
        symmetric: Whether A is symmetric, which allows conjugate gradients in traced code too.
        diagonal: A's diagonal, as a scalar, a vector or a function of `values`. It speeds up a
            solve whose rows differ in size, and a method of your own may read it.

    >>> def chain(k, v):
    ...     return k * (3 * v - jnp.roll(v, 1) - jnp.roll(v, -1))
    >>> op = jaxlcp.matrix_free(chain, 4, 0.5, symmetric=True)
    >>> jaxlcp.solve(op, [-3, 2, 1, 2]).z.round(6).tolist()
    [2.0, 0.0, 0.0, 0.0]
    """
    if not callable(product):
        raise TypeError(f"product must be a function of (values, v), not {type(product).__name__}")
    if is_traced(n) or isinstance(n, bool) or not hasattr(n, "__index__"):
        raise TypeError(f"n must be a concrete integer, not {n!r}")
    if (n := operator.index(n)) < 0:
        raise ValueError(f"n must not be negative, but it is {n}")
    if not isinstance(symmetric, bool | np.bool_):
        raise TypeError(f"symmetric must be True or False, not {symmetric!r}")
    function = diagonal if callable(diagonal) else None
    fixed = None if diagonal is None or function else _as_diagonal(diagonal, n)
    return MatrixFree(wrapped(values), fixed, UserProduct(product, function), n, bool(symmetric))


def _as_diagonal(diagonal: Any, n: int) -> Array:
    diagonal = as_real(diagonal, "diagonal")
    if diagonal.shape not in ((), (n,)):
        raise ValueError(f"diagonal must be a scalar or have shape ({n},), not {diagonal.shape}")
    require_finite(diagonal, "diagonal")
    return frozen(diagonal)


def _cast(A: MatrixFree, dtype: np.dtype) -> MatrixFree:
    def leaf(x: Any) -> Array:
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        if jnp.issubdtype(x.dtype, jax.dtypes.extended):  # A random key.
            return x
        if jnp.issubdtype(x.dtype, jnp.complexfloating):
            return cast(x, np.result_type(dtype, np.complex64))
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        x = cast(x, dtype if floating else jax.dtypes.canonicalize_dtype(x.dtype))
        return x.astype(x.dtype) if getattr(x, "weak_type", False) else x

    product = A._product
    diagonal = A._diagonal
    if not isinstance(product, UserProduct):
        return A._replace(_dtype=dtype)
    values = jax.tree.map(leaf, A.values)
    if product.diagonal is not None:
        diagonal = _as_diagonal(product.diagonal(unwrapped(values)), A._n)
    product, values = product.traced(values, A._n, dtype)
    diagonal = None if diagonal is None else leaf(cast(diagonal, dtype))
    return A._replace(values=values, _diagonal=diagonal, _product=product, _dtype=dtype)


def _sharded(A: MatrixFree, sharding: jax.NamedSharding) -> MatrixFree:
    return A._replace(_sharding=sharding)


@jit
def _multiplied(A: MatrixFree, v: Array) -> Array:
    return A._matvec(v)
