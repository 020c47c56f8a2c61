"""A loop whose number of steps is traced, and which still has a reverse-mode derivative.

`scan` needs a program for each length, or else pays for the steps that it masks. Here a tape of
fixed length records each carry, and the way back repeats one step at a time. Only the steps that
are asked for are run.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import Array
from .flow import Flow

Body = Callable[[Any, Any, Any, Array], Any]
"""From the parameters, the constants, the carry and the step's number, to the next carry."""

_TAPE = 2**22  # The most numbers on a tape. A longer run is recorded a segment at a time.


def bounded_loop(
    body: Body,
    bound: int,
    copies: int,
    flow: Flow,
    parameters: Any,
    constants: Any,
    carry: Any,
    span: tuple[Array, Array],
) -> Any:
    """The carry after the steps in the half-open `span`, of which there are at most `bound`.

    Derivatives reach the parameters and the first carry. The body must close over no tracer.
    Under `vmap`, `copies` of the loop run side by side, each with its own tape. The whole carry
    must then be batched: the cotangent of a part that they share would count once for each.
    """
    if any(jax.typeof(x).weak_type for x in jax.tree.leaves(carry)):  # A tape needs its true dtype.
        later = jax.eval_shape(body, parameters, constants, carry, span[0])
        carry = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), carry, later)
    if copies * bound * sum(map(jnp.size, jax.tree.leaves(carry))) <= _TAPE:
        return _loop(body, bound, flow, parameters, constants, carry, span)
    side = math.isqrt(bound - 1) + 1

    def segment(parameters: Any, context: Any, carry: Any, i: Array) -> Any:
        constants, (start, stop) = context
        first = start + i * side
        span = first, jnp.minimum(first + side, stop)
        return _loop(body, side, flow.for_length(side), parameters, constants, carry, span)

    segments = jnp.int32(0), (span[1] - span[0] + side - 1) // side
    return _loop(segment, side, flow.for_cost(side), parameters, (constants, span), carry, segments)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _loop(
    body: Body,
    bound: int,
    flow: Flow,
    parameters: Any,
    constants: Any,
    carry: Any,
    span: tuple[Array, Array],
) -> Any:
    step = functools.partial(_step, body, parameters, constants)
    return flow.loop(lambda now: now[0] < span[1], step, (span[0], carry))[1]


def _step(body: Body, parameters: Any, constants: Any, now: tuple[Array, Any]) -> tuple[Array, Any]:
    k, carry = now
    return k + 1, body(parameters, constants, carry, k)


def _forwards(
    body: Body,
    bound: int,
    flow: Flow,
    parameters: Any,
    constants: Any,
    carry: Any,
    span: tuple[Array, Array],
) -> tuple[Any, Any]:
    """Steps beyond the end all write to the next row of the tape, which has one to spare."""

    def goes_on(now: tuple[Any, ...]) -> Array:
        return now[0] < span[1]

    step = flow.idling(goes_on, functools.partial(_step, body, parameters, constants))

    def recorded(now: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        k, carry, tape = now
        write = functools.partial(
            jax.lax.dynamic_update_index_in_dim,
            index=k - span[0],
            axis=0,
            allow_negative_indices=False,
        )
        return *step((k, carry)), jax.tree.map(write, tape, carry)

    rows = bound + 1
    blank = jax.tree.map(lambda x: jnp.broadcast_to(jnp.zeros_like(x), (rows, *x.shape)), carry)
    _, carry, tape = flow.idling_loop(goes_on, recorded, (span[0], carry, blank))
    return carry, (parameters, constants, tape, span)


def _backwards(
    body: Body, bound: int, flow: Flow, saved: Any, cotangent: Any
) -> tuple[Any, None, Any, None]:
    parameters, constants, tape, (start, stop) = saved

    def step_back(now: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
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
    _, total, cotangent = flow.loop(lambda now: now[0] > start, step_back, (stop, zero, cotangent))
    return total, None, cotangent, None


_loop.defvjp(_forwards, _backwards)
