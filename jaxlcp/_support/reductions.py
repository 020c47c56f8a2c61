"""Reductions of several arrays in one pass, for both executors.

On a CPU, XLA stores the operand of a plain reduction, and then reduces it in two or more further
kernels. A reduction with several operands stays one kernel, with the arithmetic that forms them.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, namespace

SHORT = 4096
"""That kernel is not vectorised, but up to this length it runs as quickly as the others would."""

_UNSPLIT = 32  # XLA leaves a plain reduction of this many entries in one kernel too.
_LONGEST = 2**16  # Beyond this, adding one entry after another is too coarse in float32.


def sums(*arrays: Array) -> Sequence[Array]:
    """The sum of each array's entries. They have one shape."""
    if _is_plain(*arrays) or arrays[0].size > _LONGEST:
        return [x.sum(dtype=x.dtype) for x in arrays]
    return _reduced(jax.lax.add, arrays)


def maxima(*arrays: Array) -> Sequence[Array]:
    """Of each array the largest entry or 0, and of flags whether any is set. Shapes broadcast.

    A NaN is never passed over, as it can be by XLA's plain maximum of a long array.
    """
    if _is_plain(*arrays):
        return [x.max(initial=x.dtype.type(0)) for x in arrays]
    return _reduced(jax.lax.max, jnp.broadcast_arrays(*arrays))


def total(x: Array) -> Array:
    return sums(x)[0]


def maximum(x: Array) -> Array:
    return maxima(x)[0]


def _is_plain(x: Array, *others: Array) -> bool:
    return namespace(x) is np or (x.size <= _UNSPLIT and not others)


def _reduced(combine: Callable[[Array, Array], Array], arrays: Sequence[Array]) -> Sequence[Array]:
    if len(arrays) == 1:  # Zeros keep it company. Their result has to be used, or XLA drops them.
        return [combine(*_reduced(combine, (arrays[0], jnp.zeros_like(arrays[0]))))]
    zeros, axes = [x.dtype.type(0) for x in arrays], range(arrays[0].ndim)
    return jax.lax.reduce(list(arrays), zeros, lambda a, b: list(map(combine, a, b)), axes)
