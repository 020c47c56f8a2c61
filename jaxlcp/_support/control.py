"""Control flow for both executors.

On NumPy arrays it is plain Python. On JAX arrays it is staged, in forms that stay cheap under
`vmap` and on a CPU, and well typed under sharding.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import namespace

T = TypeVar("T")


def select(condition: Array, a: Any, b: Any) -> Any:
    """`where` over two pytrees, for a scalar condition."""
    if namespace(condition) is np:
        return a if condition else b
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def set_at(x: Array, index: Any, value: Any) -> Array:
    """A copy of x with x[index] = value."""
    if not isinstance(x, np.ndarray):
        return x.at[index].set(value)
    changed: Any = x.copy()
    changed[index] = value
    return changed


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, also for a batch that is sharded over an explicit mesh axis.

    There, a carry that starts as a constant has another type than one computed from the batch, and
    JAX rejects the loop. A select, which XLA removes again, gives all the same origin.
    """
    leaves = jax.tree.leaves(start)
    if all(namespace(leaf) is np for leaf in leaves):
        while condition(start):
            start = body(start)
        return start
    if any(not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves):
        start = select(condition(start), start, start)
    return jax.lax.while_loop(condition, body, start)


def repeat(count: int, body: Callable[[Array], Array], x: Array) -> Array:
    """`body` applied `count` times, differentiably."""
    if namespace(x) is not np and count > 1:
        return jax.lax.fori_loop(0, count, lambda _, x: body(x), x)
    for _ in range(count):
        x = body(x)
    return x


def when(needed: Array, compute: Callable[..., T], operands: tuple[Any, ...], otherwise: T) -> T:
    """compute(*operands) if it is needed.

    Under `vmap` a `cond` would always compute. A loop of at most one trip does so only if some
    member needs it.
    """
    if namespace(needed) is np:
        return compute(*operands) if needed else otherwise
    # Tied to the carry, the work cannot be hoisted out of the loop. Nor, with matrices flattened,
    # can their conversion to LAPACK's column order.
    flat = jax.tree.map(lambda x: x.ravel() if jnp.ndim(x) > 1 else x, operands)

    def trip(carry: tuple[Array, T]) -> tuple[Array, T]:
        pending, tied = jax.lax.optimization_barrier((carry[0], flat))
        tied = jax.tree.map(lambda x, y: x.reshape(jnp.shape(y)), tied, operands)
        return ~pending, compute(*tied)

    return while_loop(lambda carry: carry[0], trip, (needed, otherwise))[1]


def fenced(function: Callable[..., Array], *operands: Any) -> Array:
    """function(*operands), with the operands and the result each computed once and stored.

    On CPU, XLA recomputes a cheap array in every kernel that reads it, and fuses padding and
    concatenation into index tests for each element. Either can slow a sweep severalfold.
    `optimization_barrier` is gone by the time kernels are formed, but a branch is not.
    """

    def blank(*operands: Any) -> Array:
        return jnp.zeros_like(function(*operands))

    def branch(*operands: Any) -> Array:
        return jax.lax.cond(jax.lax.optimization_barrier(True), function, blank, *operands)

    return jax.lax.platform_dependent(*operands, cpu=branch, default=function)
