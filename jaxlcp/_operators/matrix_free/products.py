"""The forms of v ↦ Av in a matrix-free operator. Those that compare equal share programs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, frozen
from ..._support.closures import Closure

Product = Callable[[Any, Any], Array]
"""From an operator's values and v to Av."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constant:
    """A leaf of the values that is no array, such as a function within a lineax operator."""

    leaf: Any


def wrapped(values: Any) -> Any:
    """The values with only arrays and numbers for leaves, which nobody can change."""

    def leaf(x: Any) -> Any:
        if isinstance(x, jax.Array) or type(x) in (bool, int, float, complex):
            return x
        if isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "biufcV":
            return frozen(np.asarray(x))
        if type(x).__hash__ is not None:
            return Constant(x)
        raise TypeError(
            f"values must be a pytree of arrays and numbers, but it holds a {type(x).__name__}; "
            "let the product close over that"
        )

    return jax.tree.map(leaf, values)


def unwrapped(values: Any) -> Any:
    """The values as the caller gave them."""

    def is_constant(x: object) -> bool:
        return isinstance(x, Constant)

    return jax.tree.map(lambda x: x.leaf if is_constant(x) else x, values, is_leaf=is_constant)


@dataclasses.dataclass(frozen=True, eq=False)
class UserProduct:
    """The functions that were given to `matrix_free`."""

    function: Product
    diagonal: Callable[[Any], Any] | None

    def __call__(self, values: Any, v: Array) -> Array:
        return self.function(unwrapped(values), v)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserProduct) and self._identities() == other._identities()

    def __hash__(self) -> int:
        return hash(self._identities())

    def __reduce__(self) -> tuple[type, tuple[Any, Any]]:
        return UserProduct, (self.function, self.diagonal)

    def _identities(self) -> tuple[int, int]:
        return id(self.function), id(self.diagonal)  # A callable object need not be hashable.

    def typed_as(self, specs: tuple[jax.P, ...]) -> "UserProduct":
        """On automatic axes it gets its explicit ones back, if it cannot do without them."""

        def function(given: Any, v: Array) -> Array:
            values = wrapped(given)
            call = functools.partial(self)
            try:
                jax.eval_shape(call, values, v)
            except (TypeError, ValueError):  # It names the mesh, as a `shard_map` does.
                shardings = jax.tree.structure((values, v)).unflatten(specs)
                typed: Any = jax.sharding.explicit_axes(call, in_sharding=shardings)
                return typed(values, v)
            return self(values, v)

        return self._typed.setdefault(specs, UserProduct(function, self.diagonal))

    @functools.cached_property
    def _typed(self) -> dict[tuple[jax.P, ...], "UserProduct"]:
        return {}

    @functools.cached_property
    def tracing(self) -> Callable[..., Any]:
        """JAX keeps a function's trace. A new operator gets a new one, and so sees new globals."""
        function = self.function

        def product(values: Any, v: Array) -> Array:
            # By default a GPU multiplies float32 matrices with 10 bits. No solve would converge.
            with jax.default_matmul_precision("highest"):
                return function(unwrapped(values), v)

        return jax.make_jaxpr(product, return_shape=True)

    def traced(self, values: Any, n: int, dtype: np.dtype) -> tuple[Closure, tuple[Array, ...]]:
        """The product, and the values that it takes."""
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), values)
        try:
            closed, result = self.tracing(types, jax.ShapeDtypeStruct((n,), dtype))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "JAX cannot trace the product. Write it with jax.numpy, and keep sizes out of its "
                "values; or, for NumPy code, pass a scipy.sparse.linalg.LinearOperator as A"
            ) from error
        except Exception as error:
            error.add_note(f"jaxlcp called the product with v of shape ({n},) and dtype {dtype}.")
            raise
        if not isinstance(result, jax.ShapeDtypeStruct):
            raise TypeError(f"the product must return one array, not {type(result).__name__}")
        require_like(result, n, dtype)
        return Closure.of(closed, values)


@dataclasses.dataclass(frozen=True)
class Linearised:
    """The product as its own derivative, which JAX can transpose even if it holds a `scan`."""

    product: Product
    transposed: bool = False

    def __call__(self, values: Any, v: Array) -> Array:
        apply = functools.partial(self.product, values)
        zero = jnp.zeros_like(v)
        if self.transposed:
            return jax.vjp(apply, zero)[1](v)[0]
        return jax.jvp(apply, (zero,), (v,))[1]


def require_like(result: Any, n: int, dtype: np.dtype) -> None:
    if result.shape != (n,):
        raise ValueError(
            f"the product must return a vector of shape ({n},), like its argument, but it returned "
            f"shape {result.shape}"
        )
    if result.dtype != dtype:
        advice = "take the real part" if result.dtype.kind == "c" else "give A and q one precision"
        raise TypeError(
            f"the product must return the dtype of its argument, which is {dtype}, but it returned "
            f"{result.dtype}; {advice}"
        )
