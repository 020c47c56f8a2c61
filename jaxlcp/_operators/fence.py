"""A boundary that XLA's CPU backend does not fuse across."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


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
