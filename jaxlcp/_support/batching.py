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
from .reductions import maximum

T = TypeVar("T")

_TOGETHER = 16  # So many members on each device make good use of its kernels.


def batch_devices() -> int:
    """The devices that a batch may be spread over. Under `shard_map` each has a batch to itself."""
    mesh = jax.sharding.get_abstract_mesh()
    return 1 if mesh.manual_axes and mesh.manual_axes == mesh.axis_names else jax.device_count()


def in_chunks(function: Callable[[Any], T], most: int | None) -> Callable[[Any], T]:
    """`function`, which under `vmap` on a CPU takes the batch in chunks of at `most` members.

    The work then stays in the cache, and a loop waits only for the slowest member of its chunk.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, flags: list[Any], argument: Any) -> tuple[Any, Any]:
        (batched,) = flags
        whole = jax.vmap(function, _axes((batched,)))
        fewest = 1 if most is None else max(-(-size // most), 1)
        devices = batch_devices()
        count = next((c for c in range(fewest, 2 * fewest) if size % (c * devices) == 0), fewest)

        def chunked(argument: Any) -> Any:
            # A chunk takes a run of members from each device, so it is spread as the batch is.
            def table(x: Array) -> Array:
                padding = [(0, -size % (count * devices))] + [(0, 0)] * (x.ndim - 1)
                return jnp.pad(x, padding, "edge").reshape(devices, count, -1, *x.shape[1:])

            def each(change: Callable[[Array], Array], tree: Any) -> Any:
                return jax.tree.map(lambda x, flag: change(x) if flag else x, tree, batched)

            def part(x: jax.Array, k: Array) -> Array:
                return jax.lax.collapse(x[:, k], 0, 2)

            def chunk(k: Array) -> Any:
                return whole(each(lambda x: fenced(part, x, k), tables))

            def joined(x: jax.Array) -> Array:
                runs = x.reshape(count, devices, x.shape[1] // devices, *x.shape[2:])
                return jax.lax.collapse(runs.swapaxes(0, 1), 0, 3)[:size]

            tables = each(table, argument)
            return jax.tree.map(joined, jax.lax.map(chunk, jnp.arange(count)))

        def run(argument: Any) -> Any:
            if count == 1:
                return whole(argument)
            return jax.lax.platform_dependent(argument, cpu=chunked, default=whole)

        result = _on_auto_axes(run, argument, batched)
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
    if not _is_one_cpu():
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
            own = _member(arguments[1], batched[1], i)
            return jax.tree.map(functools.partial(_with_row, i), carry, (FALSE, jitted(*own)))

        start = _spread(arguments[::2], tuple(batched[::2]), size)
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
    if not _is_one_cpu():
        return function
    function = jax.jit(function)
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        flags = tuple(batched)
        if size and any(jax.tree.leaves(flags[0])):
            results = jax.lax.map(
                lambda i: wrapped(*_member(arguments, flags, i)), jnp.arange(size)
            )
        else:
            results = matrix_by_matrix(jax.vmap(function, _axes(flags)))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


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

    if not _is_one_cpu():
        return together(fixed, start)
    loop = jax.custom_batching.custom_vmap(together)

    @loop.def_vmap
    def rule(size: int, batched: list[Any], fixed: Any, state: T) -> tuple[T, Any]:
        axes = _axes(batched[0]), 0
        flags, trip = jax.vmap(going, axes), jax.vmap(body, axes)

        def run_group(members: Array, state: T) -> T:
            own = jax.tree.map(lambda x, flag: _rows(x, members) if flag else x, fixed, batched[0])
            group = jax.tree.map(lambda x: _rows(x, members), state)
            half = flags(own, group).sum() // 2
            group = jax.lax.while_loop(
                lambda x: flags(own, x).sum() > half, lambda x: trip(own, x), group
            )
            return jax.tree.map(lambda x, rows: _with_rows(x, members, rows), state, group)

        def run_round(state: T) -> T:
            unfinished = flags(fixed, state)
            order = those_first(unfinished)

            def turn(i: Array, state: T) -> T:
                return run_group(jax.lax.dynamic_slice_in_dim(order, i * lanes, lanes), state)

            return jax.lax.fori_loop(0, -(-unfinished.sum() // lanes), turn, state)

        state = _spread(state, batched[1], size)
        if size <= lanes:
            state = jax.vmap(together, axes)(fixed, state)
        else:
            state = jax.lax.while_loop(lambda x: maximum(flags(fixed, x)), run_round, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(fixed, start)


def _is_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and batch_devices() == 1


def those_first(flags: Array) -> Array:
    """`argsort(~flags)`, without the cost of a sort."""
    index = jnp.arange(len(flags), dtype=jnp.int32)
    rank = jnp.cumsum(flags, dtype=jnp.int32)
    return _with_rows(index, jnp.where(flags, rank - 1, rank[-1] + index - rank), index)


def _axes(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def _member(tree: T, batched: Any, i: Array) -> T:
    return jax.tree.map(lambda x, flag: _row(x, i) if flag else x, tree, batched)


def _spread(tree: T, batched: Any, size: int) -> T:
    """With a leading axis on the leaves that lack it."""
    return jax.tree.map(
        lambda x, flag: x if flag else jnp.broadcast_to(x, (size, *jnp.shape(x))), tree, batched
    )


def _rows(x: jax.Array, members: Array) -> Array:
    return x.at[members].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _with_rows(x: jax.Array, members: Array, rows: Array) -> Array:
    return x.at[members].set(
        rows, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def _row(x: Array, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def _with_row(i: Array, x: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(x, row, i, 0, allow_negative_indices=False)


def _on_auto_axes(function: Callable[[Any], Any], argument: Any, batched: Any) -> Any:
    """Leave a batch on an explicit mesh axis to the compiler: pivoting cannot be typed there."""
    for x, flag in zip(jax.tree.leaves(argument), jax.tree.leaves(batched), strict=True):
        sharding = jax.typeof(x).sharding
        if flag and sharding.spec[0] is not None:
            spread = jax.NamedSharding(sharding.mesh, jax.P(sharding.spec[0]))
            return jax.sharding.auto_axes(function, out_sharding=spread)(argument)
    return function(argument)
