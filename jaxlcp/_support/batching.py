"""Batching rules for dense work."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.custom_batching
import jax.numpy as jnp

from .arrays import FALSE, Array
from .control import fenced, when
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
        whole = jax.vmap(function, jax.tree.map(lambda flag: 0 if flag else None, (batched,)))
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
    if jax.default_backend() != "cpu" or batch_devices() > 1:
        together = jax.jit(lambda given: when(given[0], lambda: compute(*given[1]), given[2]))
        chunks = in_chunks(together, _TOGETHER * batch_devices())
        return when(needed, lambda: chunks((needed, operands, otherwise)), otherwise)
    jitted = jax.jit(compute)

    @jax.custom_batching.custom_vmap
    def branch(needed: Array, operands: tuple[object, ...], otherwise: T) -> T:
        return jax.lax.cond(needed, lambda: jitted(*operands), lambda: otherwise)

    @branch.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        def spread(x: Array, flag: bool) -> Array:
            return x if flag else jnp.broadcast_to(x, (size, *x.shape))

        def take_turn(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            i = jnp.argmax(carry[0])
            own = jax.tree.map(lambda x, flag: _row(x, i) if flag else x, arguments[1], batched[1])
            return jax.tree.map(functools.partial(_with_row, i), carry, (FALSE, jitted(*own)))

        start = jax.tree.map(spread, arguments[::2], tuple(batched[::2]))
        results = start[1]
        if size:
            results = jax.lax.while_loop(lambda carry: maximum(carry[0]), take_turn, start)[1]
        return results, jax.tree.map(lambda _: True, results)

    return branch(needed, operands, otherwise)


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
