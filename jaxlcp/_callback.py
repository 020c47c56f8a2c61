"""Host code inside a JAX program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def call_host(function: Callable[..., T], like: T, *arguments: Any) -> T:
    """function(*arguments) on NumPy arrays, with a result shaped as `like`; a batch goes in turn.

    Floats travel as 32-bit words. The callback's thread does not see a local `enable_x64`, and
    would round them to float32.
    """
    arguments = jax.tree.map(jnp.asarray, arguments)
    given, wanted = (
        jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)
        for tree in (arguments, like)
    )

    def callback(words: Any) -> Any:
        result = function(*jax.tree.map(lambda x, y: _unpack(np.asarray(x), y), words, given))
        return jax.tree.map(lambda x, y: _pack(np.asarray(x, y.dtype)), result, wanted)

    shapes = jax.eval_shape(lambda tree: jax.tree.map(_pack, tree), wanted)
    packed = jax.tree.map(_pack, arguments)
    words = jax.pure_callback(callback, shapes, packed, vmap_method="sequential")
    return jax.tree.map(_unpack, words, wanted)


def _pack(x: Any) -> Any:
    return x.ravel().view(np.uint32) if x.dtype == np.float64 else x


def _unpack(x: Any, like: Any) -> Any:
    return x.view(np.float64).reshape(like.shape) if like.dtype == np.float64 else x
