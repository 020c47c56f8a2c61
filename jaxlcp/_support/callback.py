"""Host code inside a JAX program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

T = TypeVar("T")


def call_host(function: Callable[..., T], like: T, *arguments: Any) -> T:
    """function(*arguments) on NumPy arrays, with a result shaped as `like`; a batch goes in turn.

    `pure_callback` copies large arguments on the CPU's thread pool. In a program for the CPU, every
    thread of that pool may be waiting for the callback, and then it hangs.
    """
    return jax.lax.platform_dependent(
        jax.tree.map(jnp.asarray, arguments),
        cpu=functools.partial(_in_place, function, _types(like)),
        default=functools.partial(_by_copies, function, _types(like)),
    )


def _in_place(function: Callable[..., Any], wanted: Any, arguments: Any) -> Any:
    def callback(_: Any, outputs: Any, buffers: Any) -> None:
        # XLA uses its buffers again, so the function gets copies, which it may keep.
        result = function(*jax.tree.map(lambda buffer: np.asarray(buffer).copy(), buffers))
        jax.tree.map(lambda output, x: np.copyto(np.asarray(output), x, "unsafe"), outputs, result)

    return buffer_callback(callback, wanted, vmap_method="sequential")(arguments)


def _by_copies(function: Callable[..., Any], wanted: Any, arguments: Any) -> Any:
    """Floats travel as 32-bit words.

    The callback's thread does not see a local `enable_x64`, and would round them to float32.
    """
    given = _types(arguments)

    def callback(words: Any) -> Any:
        result = function(*jax.tree.map(lambda x, y: _unpack(np.asarray(x), y), words, given))
        return jax.tree.map(lambda x, y: _pack(np.asarray(x, y.dtype)), result, wanted)

    shapes = jax.eval_shape(lambda tree: jax.tree.map(_pack, tree), wanted)
    packed = jax.tree.map(_pack, arguments)
    words = jax.pure_callback(callback, shapes, packed, vmap_method="sequential")
    return jax.tree.map(_unpack, words, wanted)


def _types(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _pack(x: Any) -> Any:
    return x.ravel().view(np.uint32) if x.dtype == np.float64 else x


def _unpack(x: Any, like: Any) -> Any:
    return x.view(np.float64).reshape(like.shape) if like.dtype == np.float64 else x
