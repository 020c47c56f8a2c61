"""A user's F, traced once, for the host and for programs."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, cast, is_floating, namespace
from .._support.closures import Closure
from .._support.interrupts import held
from .._support.programs import jit
from .._support.pytree import STATIC, PyTree


class Function(PyTree):
    """z ↦ F(z, args). Its `values` are the numbers of `args`, and whatever F has closed over."""

    values: tuple[Array, ...]
    closure: Closure = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, F: Callable[..., Any], args: Any, n: int, dtype: np.dtype) -> Self:
        """Only the floating-point leaves of `args` are traced, so an integer can be a size."""
        leaves, tree = jax.tree.flatten(args)
        numbers = {i: _in_dtype(x, dtype) for i, x in enumerate(leaves) if is_number(x)}

        def function(numbers: dict[int, Array], z: Array) -> Any:
            given = tree.unflatten(numbers.get(i, leaf) for i, leaf in enumerate(leaves))
            # By default a GPU multiplies float32 matrices with 10 bits. No solve would converge.
            with jax.default_matmul_precision("highest"):
                return _checked(F(z, given), z)

        arguments = numbers, np.empty(n, dtype)
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        try:
            closed = jax.make_jaxpr(function)(*types)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "JAX cannot trace F, as it has to for the Jacobian. Write F with jax.numpy, and "
                "with jnp.where in place of an `if` on z or on the numbers in args"
            ) from error
        except Exception as error:
            error.add_note(f"jaxlcp called F(z, args) with z of shape ({n},) and dtype {dtype}.")
            raise
        closure, values = Closure.of(closed, numbers)
        return cls(values, closure)

    def __call__(self, z: Array) -> Array:
        return compiled(_value, self, z)

    def traced(self, z: Array) -> Array:
        return self.closure(self.values, z)


def compiled(program: Callable[..., Any], *arguments: Any) -> Any:
    """Its results come to the host if its last argument is there."""
    if namespace(arguments[-1]) is not np:
        return program(*arguments)
    with held():
        return jax.device_get(program(*arguments))


_value = jit(Function.traced)


def is_number(leaf: object) -> bool:
    """Whether it is a floating-point number, or an array of them."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return is_floating(leaf.dtype)
    return isinstance(leaf, float)


def _in_dtype(number: Any, dtype: np.dtype) -> Array:
    return cast(number, dtype) if isinstance(number, jax.Array) else np.asarray(number, dtype)


def _checked(w: Any, z: Array) -> Array:
    if not isinstance(w, jax.Array | np.ndarray):
        raise TypeError(
            f"F must return one array of shape {z.shape}, not {type(w).__name__}; to join several "
            "entries, use jnp.stack or jnp.concatenate"
        )
    w = jnp.asarray(w)
    if w.shape != z.shape:
        raise ValueError(f"F must return the shape of z, which is {z.shape}, not {w.shape}")
    if w.dtype != z.dtype:
        advice = "; give z0 and the arrays in F one precision" * is_floating(w.dtype)
        raise TypeError(f"F must return the dtype of z, which is {z.dtype}, not {w.dtype}{advice}")
    return w
