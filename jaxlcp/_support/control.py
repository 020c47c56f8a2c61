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
from .platforms import by_platform
from .reductions import maximum

T = TypeVar("T")


def select(condition: Array, a: Any, b: Any) -> Any:
    """`where` over two pytrees, for a scalar condition."""
    if namespace(condition) is np:
        return a if condition else b
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def entry(table: Array, index: Array) -> Array:
    """table[index]. Over an explicit mesh axis, a batched index needs a batched table."""
    if namespace(index) is not np:
        index, table = _on_one_mesh((index, table))
    return table[index]


def set_at(x: Array, index: Any, value: Any) -> Array:
    """A copy of x with x[index] = value."""
    if not isinstance(x, np.ndarray):
        return x.at[index].set(value)
    changed = x.copy()
    changed[index] = value
    return changed


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    if is_on_host(start):
        while condition(start):
            start = body(start)
        return start
    return jax.lax.while_loop(condition, lambda x: _on_one_mesh(body(x)), _on_one_mesh(start))


def is_on_host(tree: Any) -> bool:
    return all(namespace(leaf) is np for leaf in jax.tree.leaves(tree))


def as_batched(tree: T, like: Array) -> T:
    """The tree, which under `vmap` differs among the members if the scalar `like` does.

    JAX would find that out for a loop's carry by batching its body again and again. XLA removes the
    select that says it at once.
    """
    return select(like == like, tree, tree)


def _on_one_mesh(tree: T) -> T:
    """Over an explicit mesh axis a constant has another type than what a batch computes.

    JAX then rejects a loop or a branch, unless both are given one type.
    """
    for leaf in jax.tree.leaves(tree):
        if not jax.typeof(leaf).sharding.mesh.empty:
            return as_batched(tree, leaf.any())
    return tree


def repeat(count: int, body: Callable[[T], T], x: T) -> T:
    """`body` applied `count` times, differentiably."""
    if not is_on_host(x) and count > 1:
        return jax.lax.fori_loop(0, count, lambda _, x: body(x), x)
    for _ in range(count):
        x = body(x)
    return x


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """compute() if it is needed.

    Under `vmap` a plain `cond` would always compute. This one does so only if some member needs it.
    """
    if namespace(needed) is np:
        return compute() if needed else otherwise
    needed, otherwise = _on_one_mesh((needed, otherwise))

    @jax.jit  # Under `vmap`, `cond` batches a branch twice. This way it is done once.
    def taken() -> T:
        return select(_this_member(needed), compute(), otherwise)

    return jax.lax.cond(_any_member(needed), lambda: taken(), lambda: otherwise)


def any_member(flag: Array) -> Array:
    """The flag; under `vmap`, whether any member of the batch has it set."""
    return flag if namespace(flag) is np else _any_member(flag)


def this_member(flag: Array) -> Array:
    """A flag that is known to be set for some member. Outside a batch XLA folds it away."""
    return flag if namespace(flag) is np else _this_member(flag)


@jax.custom_batching.custom_vmap
def _any_member(flag: Array) -> Array:
    return flag


@_any_member.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_member(maximum(flags)) if size else jnp.asarray(False), False


@jax.custom_batching.custom_vmap
def _this_member(flag: Array) -> Array:
    return flag | True


@_this_member.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, batched[0]


def fenced(function: Callable[..., Array], *operands: Any, one_kernel: bool = True) -> Array:
    """function(*operands), with the operands and the result each computed once and stored.

    On CPU, XLA recomputes a cheap array in every kernel that reads it, and fuses padding and
    concatenation into index tests for each element. Either can slow a sweep severalfold.
    `optimization_barrier` is gone by the time kernels are formed, but a branch is not. The one not
    taken compiles soonest as a copy of the function if that is `one_kernel`, and else as zeros.
    """

    def other(*operands: Any) -> Array:
        return function(*operands) if one_kernel else jnp.zeros_like(function(*operands))

    def branch(*operands: Any) -> Array:
        taken = jax.lax.optimization_barrier(np.int32(1))
        return jax.lax.switch(taken, (other, function), *operands)

    return by_platform(*operands, cpu=branch, gpu=function)
