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
    return _reduced(jax.lax.add, 0, arrays)


def maxima(*arrays: Array) -> Sequence[Array]:
    """Of each array the largest entry, and of flags or counts too. Their shapes broadcast.

    A NaN is never passed over, as it can be by XLA's plain maximum of a long array.
    """
    if _is_plain(*arrays):
        return [x.max() for x in arrays]
    return _reduced(jax.lax.max, -np.inf, jnp.broadcast_arrays(*arrays))


def total(x: Array) -> Array:
    return sums(x)[0]


def maximum(x: Array) -> Array:
    return maxima(x)[0]


def every(flags: Array) -> Array:
    return ~maximum(~flags)


def near_argmax(x: Array) -> Array:
    """The position of the largest of a few x ≥ 0, if their last log₂(n) bits do not count.

    Those bits then hold the position, and a maximum of integers is thrice as quick as `argmax`.
    """
    kind = np.dtype(f"int{8 * x.dtype.itemsize}")
    last = 2 ** (len(x) - 1).bit_length() - 1
    keys = abs(x).view(kind) & ~last | jnp.arange(len(x), dtype=kind)
    return (maximum(keys) & last).astype(np.int32)


def _is_plain(x: Array, *others: Array) -> bool:
    return namespace(x) is np or (x.size <= _UNSPLIT and not others)


def _reduced(
    combine: Callable[[Array, Array], Array], neutral: float, arrays: Sequence[Array]
) -> Sequence[Array]:
    starts = [x.dtype.type(neutral if x.dtype.kind == "f" else 0) for x in arrays]
    if len(arrays) == 1:  # It needs company, whose result has to be used, or XLA drops it again.
        company = jnp.full_like(arrays[0], starts[0])
        return [combine(*_reduced(combine, neutral, (arrays[0], company)))]
    axes = range(arrays[0].ndim)
    return jax.lax.reduce(list(arrays), starts, lambda a, b: list(map(combine, a, b)), axes)
