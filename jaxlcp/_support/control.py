"""Control flow for both executors.

On NumPy arrays it is plain Python. On JAX arrays it is staged, in forms that stay cheap under
`vmap` and on a CPU, and well typed under sharding.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from .arrays import Array, namespace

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
    changed = x.copy()
    changed[index] = value
    return changed


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    if all(namespace(leaf) is np for leaf in jax.tree.leaves(start)):
        while condition(start):
            start = body(start)
        return start
    return jax.lax.while_loop(condition, body, _on_one_mesh(start))


def _on_one_mesh(tree: T) -> T:
    """Over an explicit mesh axis a constant has another type than what a batch computes.

    JAX then rejects a loop or a branch. A select, which XLA removes again, gives both one type.
    """
    for leaf in jax.tree.leaves(tree):
        if not jax.typeof(leaf).sharding.mesh.empty:
            return select(leaf.any(), tree, tree)
    return tree


def repeat(count: int, body: Callable[[Array], Array], x: Array) -> Array:
    """`body` applied `count` times, differentiably."""
    if namespace(x) is not np and count > 1:
        return jax.lax.fori_loop(0, count, lambda _, x: body(x), x)
    for _ in range(count):
        x = body(x)
    return x


def when(needed: Array, compute: Callable[..., T], operands: tuple[object, ...], otherwise: T) -> T:
    """compute(*operands) if it is needed.

    Under `vmap` a plain `cond` would always compute. This one does so only if some member needs it.
    """
    if namespace(needed) is np:
        return compute(*operands) if needed else otherwise
    needed, otherwise = _on_one_mesh((needed, otherwise))

    def taken() -> T:
        return select(_this_member(needed), compute(*operands), otherwise)

    return jax.lax.cond(_any_member(needed), taken, lambda: otherwise)


@jax.custom_batching.custom_vmap
def _any_member(flag: Array) -> Array:
    return flag


@_any_member.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_member(flags.any()), False


@jax.custom_batching.custom_vmap
def _this_member(flag: Array) -> Array:
    """Where some member's flag is set: outside a batch, a constant that XLA folds."""
    return flag | True


@_this_member.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, batched[0]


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
