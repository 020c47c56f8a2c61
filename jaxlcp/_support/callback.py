"""Host code inside a JAX program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array

T = TypeVar("T")
Tree = Any


def call_host(function: Callable[..., T], wanted: Array, otherwise: T, arguments: tuple) -> T:
    """function(*arguments) on NumPy arrays if it is `wanted`, and else `otherwise`, of like shape.

    A batch crosses once, with what its members share held once, and they take turns on the host.

    `pure_callback` copies large arguments on the CPU's thread pool. In a program for the CPU, every
    thread of that pool may be waiting for the callback, and then it hangs.
    """
    operands = jax.tree.map(jnp.asarray, (wanted, otherwise, arguments))
    each = functools.partial(_each_member, function, _types(operands[1]))
    return jax.lax.platform_dependent(
        operands,
        cpu=functools.partial(_in_place, each, _types(operands[1])),
        default=functools.partial(_by_copies, each, _types(operands[1])),
    )


def _each_member(function: Callable[..., T], types: T, operands: Tree) -> T:
    """Each `vmap` has given every operand a leading axis, which has length 1 if it is shared."""
    wanted, otherwise, arguments = operands
    batch = np.broadcast_shapes(*(x.shape[: wanted.ndim] for x in jax.tree.leaves(operands)))
    result = jax.tree.map(lambda x, y: np.broadcast_to(x, batch + y.shape).copy(), otherwise, types)

    def member(x: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
        # XLA uses its buffers again, so the function gets copies, which it may keep.
        return np.array(x[tuple(i % size for i, size in zip(index, x.shape, strict=False))])

    for index in map(tuple, np.argwhere(np.broadcast_to(wanted, batch))):
        found = function(*jax.tree.map(functools.partial(member, index=index), arguments))
        for table, value in zip(jax.tree.leaves(result), jax.tree.leaves(found), strict=True):
            table[index] = value
    return result


def _in_place(function: Callable[[Tree], T], types: T, operands: Tree) -> T:
    """By an experimental part of JAX, so by copies if that has gone."""
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return _by_copies(function, types, operands)

    def callback(_: object, outputs: Tree, buffers: Tree) -> None:
        result = function(jax.tree.map(np.asarray, buffers))
        jax.tree.map(lambda output, x: np.copyto(np.asarray(output), x), outputs, result)

    return buffer_callback(callback, types, vmap_method="expand_dims")(operands)


def _by_copies(function: Callable[[Tree], T], types: T, operands: Tree) -> T:
    """Float64 travels as pairs of 32-bit words, along a last axis.

    The callback's thread does not see a local `enable_x64`, and would round it to float32.
    """
    given = _types(operands)

    def callback(words: Tree) -> Tree:
        result = function(jax.tree.map(_unpack, jax.tree.map(np.array, words), given))
        return jax.tree.map(lambda x: _pack(np.asarray(x)), result)

    shapes = jax.eval_shape(lambda tree: jax.tree.map(_pack, tree), types)
    packed = jax.tree.map(_pack, operands)
    words = jax.pure_callback(callback, shapes, packed, vmap_method="expand_dims")
    return jax.tree.map(_unpack, words, types)


def _types(tree: T) -> T:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _pack(x: Array) -> Array:
    return x[..., None].view(np.uint32) if x.dtype == np.float64 else x


def _unpack(x: Array, like: jax.ShapeDtypeStruct) -> Array:
    return x.view(np.float64)[..., 0] if like.dtype == np.float64 else x
