"""A branch that only those members of a batch take who need it."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.custom_batching

from .arrays import Array
from .control import any_member, select, when
from .members import (
    axes_of,
    batch_devices,
    left_to_compiler,
    on_batched,
    rows,
    spread,
    those_first,
    with_rows,
)
from .reductions import maximum

T = TypeVar("T")


def gathered(
    needed: Array,
    compute: Callable[..., T],
    operands: tuple[object, ...],
    otherwise: T,
    group: Callable[[int], int],
) -> T:
    """`when`, for a function that closes over no tracer.

    Under `vmap`, a device that has k members takes group(k) at a time, until none needs it.
    """
    compute = jax.jit(compute)

    def whole(needed: Array, operands: tuple[object, ...], otherwise: T) -> T:
        return when(needed, lambda: compute(*operands), otherwise)

    branch = jax.custom_batching.custom_vmap(whole)

    @branch.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        flags = tuple(batched)
        devices = math.gcd(size, batch_devices())
        lanes = group(size // devices)

        def run(arguments: tuple[Any, ...]) -> T:
            if lanes * devices >= size:
                return jax.vmap(whole, axes_of(flags))(*arguments)
            start = spread(arguments[::2], flags[::2], size)
            return _in_groups(compute, arguments[1], flags[1], start, devices, lanes)

        results = left_to_compiler(run, arguments, flags)
        return results, jax.tree.map(lambda _: True, results)

    return branch(needed, operands, otherwise)


def _in_groups(
    compute: Callable[..., T],
    operands: tuple[object, ...],
    batched: Any,
    start: tuple[Array, T],
    devices: int,
    lanes: int,
) -> T:
    """`start` says who is waiting, and holds the results of the others, who fill a group up."""

    def in_shards(x: Any) -> jax.Array:
        return x.reshape(devices, len(x) // devices, *x.shape[1:])

    def served(carry: tuple[Array, T], operands: tuple[object, ...]) -> tuple[Array, T]:
        waiting, result = carry
        return waiting & False, select(waiting, compute(*operands), result)

    def take_group(carry: tuple[Array, T]) -> tuple[Array, T]:
        members = jax.vmap(those_first)(in_shards(carry[0]))[:, :lanes]

        def taken(x: Array) -> Array:
            return jax.lax.collapse(jax.vmap(rows)(in_shards(x), members), 0, 2)

        def put(x: Array, new: Array) -> Array:
            return jax.vmap(with_rows)(in_shards(x), members, in_shards(new)).reshape(x.shape)

        group = jax.tree.map(taken, carry), on_batched(taken, operands, batched)
        return jax.tree.map(put, carry, jax.vmap(served, (0, axes_of(batched)))(*group))

    return jax.lax.while_loop(lambda carry: any_member(maximum(carry[0])), take_group, start)[1]
