"""A loop whose number of trips is traced, and which still has a reverse-mode derivative.

`scan` needs a program for each length, or else pays for the trips that it masks. Here a tape of
fixed length records each carry, and the way back repeats one trip at a time. Only the trips that
are asked for are run.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import Array
from .control import while_loop

Body = Callable[[Any, Any, Any, Array], Any]
"""From the parameters, the constants, the carry and the trip's number, to the next carry."""

_TAPE = 2**22  # The most numbers on a tape. A longer run is recorded a segment at a time.


def bounded_loop(
    body: Body,
    bound: int,
    copies: int,
    parameters: Any,
    constants: Any,
    carry: Any,
    span: tuple[Array, Array],
) -> Any:
    """The carry after the trips in the half-open `span`, of which there are at most `bound`.

    Derivatives reach the parameters and the first carry. The body must close over no tracer.
    Under `vmap`, `copies` of the loop run side by side, each with its own tape. The whole carry
    must then be batched: the cotangent of a part that they share would count once for each.
    """
    if any(jax.typeof(x).weak_type for x in jax.tree.leaves(carry)):  # A tape needs its true dtype.
        later = jax.eval_shape(body, parameters, constants, carry, span[0])
        carry = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), carry, later)
    if copies * bound * sum(map(jnp.size, jax.tree.leaves(carry))) <= _TAPE:
        return _loop(body, bound, parameters, constants, carry, span)
    side = math.isqrt(bound - 1) + 1

    def segment(parameters: Any, context: Any, carry: Any, i: Array) -> Any:
        constants, (start, stop) = context
        first = start + i * side
        span = first, jnp.minimum(first + side, stop)
        return _loop(body, side, parameters, constants, carry, span)

    segments = jnp.int32(0), (span[1] - span[0] + side - 1) // side
    return _loop(segment, side, parameters, (constants, span), carry, segments)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _loop(
    body: Body, bound: int, parameters: Any, constants: Any, carry: Any, span: tuple[Array, Array]
) -> Any:
    def trip(now: tuple[Array, Any]) -> tuple[Array, Any]:
        k, carry = now
        return k + 1, body(parameters, constants, carry, k)

    return while_loop(lambda now: now[0] < span[1], trip, (span[0], carry))[1]


def _forwards(
    body: Body, bound: int, parameters: Any, constants: Any, carry: Any, span: tuple[Array, Array]
) -> tuple[Any, Any]:
    def trip(now: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        k, carry, tape = now
        write = functools.partial(
            jax.lax.dynamic_update_index_in_dim,
            index=k - span[0],
            axis=0,
            allow_negative_indices=False,
        )
        return k + 1, body(parameters, constants, carry, k), jax.tree.map(write, tape, carry)

    blank = jax.tree.map(lambda x: jnp.broadcast_to(jnp.zeros_like(x), (bound, *x.shape)), carry)
    _, carry, tape = while_loop(lambda now: now[0] < span[1], trip, (span[0], carry, blank))
    return carry, (parameters, constants, tape, span)


def _backwards(body: Body, bound: int, saved: Any, cotangent: Any) -> tuple[Any, None, Any, None]:
    parameters, constants, tape, (start, stop) = saved

    def trip(now: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        k, total, cotangent = now
        k -= 1
        read = functools.partial(
            jax.lax.dynamic_index_in_dim,
            index=k - start,
            keepdims=False,
            allow_negative_indices=False,
        )
        _, pull = jax.vjp(
            lambda p, c: body(p, constants, c, k), parameters, jax.tree.map(read, tape)
        )
        share, cotangent = pull(cotangent)
        return k, jax.tree.map(jnp.add, total, share), cotangent

    zero = jax.tree.map(jnp.zeros_like, parameters)
    _, total, cotangent = while_loop(lambda now: now[0] > start, trip, (stop, zero, cotangent))
    return total, None, cotangent, None


_loop.defvjp(_forwards, _backwards)
