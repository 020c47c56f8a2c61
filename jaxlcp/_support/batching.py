"""Batching rules for dense work."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from .arrays import FALSE, Array, namespace
from .control import any_member, fenced, when, while_loop
from .members import (
    axes_of,
    batch_devices,
    left_to_compiler,
    member,
    on_batched,
    rows,
    spread,
    those_first,
    with_row,
    with_rows,
)
from .platforms import by_platform, is_for_cpu
from .reductions import maximum

T = TypeVar("T")

_TOGETHER = 16  # So many members on each device make good use of its kernels.


def in_chunks(
    function: Callable[[Any], T], most: int | None, choose: Callable[..., Any] = by_platform
) -> Callable[[Any], T]:
    """`function`, which under `vmap` on a CPU takes the batch in chunks of at `most` members.

    The work then stays in the cache, and a loop waits only for the slowest member of its chunk.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, flags: list[Any], argument: Any) -> tuple[Any, Any]:
        (batched,) = flags
        whole = jax.vmap(function, axes_of((batched,)))
        fewest = 1 if most is None else max(-(-size // most), 1)
        devices = batch_devices()
        count = next((c for c in range(fewest, 2 * fewest) if size % (c * devices) == 0), fewest)

        def chunked(argument: Any) -> Any:
            # A chunk takes a run of members from each device, so it is spread as the batch is.
            def table(x: Array) -> Array:
                padding = [(0, -size % (count * devices))] + [(0, 0)] * (x.ndim - 1)
                return jnp.pad(x, padding, "edge").reshape(devices, count, -1, *x.shape[1:])

            def part(x: jax.Array, k: Array) -> Array:
                return jax.lax.collapse(x[:, k], 0, 2)

            def chunk(k: Array) -> Any:
                return whole(on_batched(lambda x: fenced(part, x, k), tables, batched))

            def joined(x: jax.Array) -> Array:
                runs = x.reshape(count, devices, x.shape[1] // devices, *x.shape[2:])
                return jax.lax.collapse(runs.swapaxes(0, 1), 0, 3)[:size]

            tables = on_batched(table, argument, batched)
            return jax.tree.map(joined, jax.lax.map(chunk, jnp.arange(count)))

        def run(argument: Any) -> Any:
            if count == 1:
                return whole(argument)
            return choose(argument, cpu=chunked, gpu=whole)

        result = left_to_compiler(run, argument, batched)
        return result, jax.tree.map(lambda _: True, result)

    def call(argument: Any) -> T:
        # The rule runs with the mesh set. Set here too, a jitted function is traced once.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return wrapped(argument)

    return call


def member_by_member(
    needed: Array, compute: Callable[..., T], operands: tuple[object, ...], otherwise: T
) -> T:
    """`when`, for long loops that few members of a batch need.

    On one CPU those take turns. None then waits for another, and the loops need no batching, which
    is slow to trace and to compile. On several CPUs only their chunks are held up.
    """
    if namespace(needed) is np:
        return compute(*operands) if needed else otherwise
    if not _is_one_cpu(needed):
        together = jax.jit(lambda given: when(given[0], lambda: compute(*given[1]), given[2]))
        chunks = in_chunks(together, _TOGETHER * batch_devices())
        return when(needed, lambda: chunks((needed, operands, otherwise)), otherwise)
    jitted = jax.jit(compute)

    @jax.custom_batching.custom_vmap
    def branch(needed: Array, operands: tuple[object, ...], otherwise: T) -> T:
        return jax.lax.cond(needed, lambda: jitted(*operands), lambda: otherwise)

    @branch.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        def take_turn(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            i = jnp.argmax(carry[0])
            own = member(arguments[1], batched[1], i)
            return jax.tree.map(functools.partial(with_row, i), carry, (FALSE, jitted(*own)))

        start = spread(arguments[::2], tuple(batched[::2]), size)
        results = start[1]
        if size:
            results = jax.lax.while_loop(lambda carry: maximum(carry[0]), take_turn, start)[1]
        return results, jax.tree.map(lambda _: True, results)

    return branch(needed, operands, otherwise)


def matrix_by_matrix(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose first argument holds a large matrix, and which closes over no tracer.

    On one CPU, members of a batch that differ in that argument take turns, and so their matrix
    stays in the cache. Those that share it stay together, and multiply by it in one product.
    """
    jitted = jax.jit(function)
    wrapped = jax.custom_batching.custom_vmap(jitted)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        flags = tuple(batched)
        if size and any(jax.tree.leaves(flags[0])):
            results = jax.lax.map(lambda i: wrapped(*member(arguments, flags, i)), jnp.arange(size))
        else:
            results = matrix_by_matrix(jax.vmap(jitted, axes_of(flags)))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *arguments: (wrapped if _is_one_cpu(arguments) else function)(*arguments)


def in_lanes(
    going: Callable[[Any, T], Array], body: Callable[[Any, T], T], fixed: Any, start: T, lanes: int
) -> T:
    """A loop whose body leaves a finished member of a batch unchanged, and closes over no tracer.

    On one CPU, the members that are still going are gathered so many at a time. Such a group runs
    until half of it has finished, and so the work is in proportion to the mean number of trips.
    """
    body = jax.jit(body)

    def together(fixed: Any, state: T) -> T:
        return while_loop(lambda x: any_member(going(fixed, x)), lambda x: body(fixed, x), state)

    if not _is_one_cpu(start):
        return together(fixed, start)
    loop = jax.custom_batching.custom_vmap(together)

    @loop.def_vmap
    def rule(size: int, batched: list[Any], fixed: Any, state: T) -> tuple[T, Any]:
        axes = axes_of(batched[0]), 0
        flags, trip = jax.vmap(going, axes), jax.vmap(body, axes)

        def run_group(members: Array, state: T) -> T:
            own = on_batched(lambda x: rows(x, members), fixed, batched[0])
            group = jax.tree.map(lambda x: rows(x, members), state)
            half = flags(own, group).sum() // 2
            group = jax.lax.while_loop(
                lambda x: flags(own, x).sum() > half, lambda x: trip(own, x), group
            )
            return jax.tree.map(lambda x, new: with_rows(x, members, new), state, group)

        def run_round(state: T) -> T:
            unfinished = flags(fixed, state)
            order = those_first(unfinished)

            def turn(i: Array, state: T) -> T:
                return run_group(jax.lax.dynamic_slice_in_dim(order, i * lanes, lanes), state)

            return jax.lax.fori_loop(0, -(-unfinished.sum() // lanes), turn, state)

        state = spread(state, batched[1], size)
        if size <= lanes:
            state = jax.vmap(together, axes)(fixed, state)
        else:
            state = jax.lax.while_loop(lambda x: maximum(flags(fixed, x)), run_round, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(fixed, start)


def _is_one_cpu(*trees: Any) -> bool:
    return is_for_cpu(*trees) and batch_devices() == 1
