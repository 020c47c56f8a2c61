"""Arrays of either executor: where they are, and the precision that they are solved in."""

import contextlib
import functools
import typing
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from .pytree import is_traced

Array = jax.Array | np.ndarray
"""An array of either executor."""

Map = Callable[[Array], Array]

TRUE, FALSE = typing.cast(tuple[Array, Array], (np.True_, np.False_))
"""Flags for either executor. Python's own would not do: `~True` is −2."""


def int32(count: Array | int) -> Array:
    return typing.cast(Array, np.int32(count))


def namespace(x: object) -> Any:
    """NumPy for an array of the host executor, and `jax.numpy` for one of the compiled executor."""
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def clip(x: Array, low: Array | float | None, high: Array | float | None) -> Array:
    """x within the bounds, of which either may be None."""
    xp = namespace(x)
    x = x if low is None else xp.maximum(x, low)
    return x if high is None else xp.minimum(x, high)


def where(condition: Array, a: Array | float, b: Array | float) -> Array:
    """A caller's NumPy arrays stay so, in their precision, unless the condition is traced."""
    on_host = is_readable(condition) and not any(isinstance(x, jax.Array) for x in (a, b))
    return (np if on_host else jnp).where(condition, a, b)


def ratio(a: Array | float, b: Array) -> Array:
    """a/b, or 0 with a zero derivative if b is 0."""
    xp = namespace(b)
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def with_zero_row(table: Array) -> Array:
    xp = namespace(table)
    return xp.concatenate([table, xp.zeros((1, *table.shape[1:]), table.dtype)])


def epsilon(x: Array) -> float:
    return float(np.finfo(x.dtype).eps)


def frozen(values: Array) -> Array:
    """An array that nobody can change: a read-only copy, unless it is JAX's."""
    if isinstance(values, np.ndarray):
        values = values.copy()
        values.setflags(write=False)
    return values


@functools.cache
def is_floating(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def is_readable(*trees: Any) -> bool:
    """Whether this process can read every leaf: none is traced or partly on another host."""
    for leaf in jax.tree_util.tree_leaves(trees):
        if isinstance(leaf, np.ndarray | float) or not isinstance(leaf, jax.Array):
            continue
        if isinstance(leaf, jax.core.Tracer):
            return False
        if not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            return False
    return True


def is_in_host_memory(*trees: Any) -> bool:
    """Whether each leaf is NumPy's, or a concrete array on one CPU device."""
    return all(
        not is_traced(leaf) and [device.platform for device in leaf.devices()] == ["cpu"]
        for leaf in jax.tree.leaves(trees)
        if isinstance(leaf, jax.Array)
    )


def cast(values: Array, dtype: np.dtype) -> Array:
    """`values` in `dtype`, on the host or the device where they are now."""
    return values if values.dtype == dtype else values.astype(dtype)


def has_x64() -> bool:
    return jax.enable_x64.value


_probe = jax.jit(lambda x: x + 1)


def is_staging() -> bool:
    """Whether JAX is recording a program, as under `jit`, where even constants are traced."""
    # The function has moved: JAX 0.9 has it in `jax.core`.
    home = jax.extend.core if hasattr(jax.extend.core, "find_top_trace") else jax.core
    current = home.find_top_trace(())
    with jax.core.eval_context():
        plain = current is home.find_top_trace(())
    # The probe compiles, so a call outside all transformations must not reach it.
    return not plain and is_traced(_probe(0))


def is_recorded(*trees: Any) -> bool:
    """Whether work on these arrays goes into a program, so that the host cannot do it."""
    return not is_readable(*trees) or is_staging()


def working_dtype(*data: Any, traced: bool) -> np.dtype:
    """Float32 if all floating arrays in `data` are that narrow, and otherwise float64.

    Inside a transformation the caller's JAX configuration caps the precision.
    """
    sizes = [
        array.dtype.itemsize
        for array in data
        if hasattr(array, "dtype") and is_floating(array.dtype)
    ]
    if sizes and max(sizes) <= 4:
        return np.dtype(np.float32)
    if not has_x64() and (traced or is_staging()):
        return np.dtype(np.float32)
    return np.dtype(np.float64)


def precision(dtype: np.dtype) -> contextlib.AbstractContextManager[Any]:
    """Allow `dtype` in this thread, leaving the global configuration alone."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def for_caller(tree: Any, dtype: np.dtype) -> Any:
    """Results as JAX arrays, or as NumPy's where the caller's JAX would truncate them."""
    if dtype == np.float64 and not has_x64():
        if not is_readable(tree):
            return tree
        return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)
    on_host = namespace(jax.tree_util.tree_leaves(tree)[0]) is np
    return jax.device_put(tree) if on_host else tree


def power_of_two(x: Array) -> Array:
    """The power of two just below x ≥ 0, by which division is exact; 1 for 0 and non-finite x."""
    xp = namespace(x)
    info = np.finfo(x.dtype)
    shift = np.dtype(f"uint{info.bits}").type(info.nmant)
    floor = (x.view(shift.dtype) >> shift << shift).view(x.dtype)
    # Near overflow the reciprocal would be subnormal, which XLA flushes to zero.
    return xp.where((floor > 0) & (floor < xp.inf), xp.minimum(floor, 1 / info.tiny), 1)
