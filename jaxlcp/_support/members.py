"""The members of a batch, as a batching rule sees them. `batched` has a flag for each leaf."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .arrays import Array

T = TypeVar("T")


def batch_devices() -> int:
    """The devices that a batch may be spread over. Under `shard_map` each has a batch to itself."""
    mesh = jax.sharding.get_abstract_mesh()
    return 1 if mesh.manual_axes and mesh.manual_axes == mesh.axis_names else jax.device_count()


def those_first(flags: Array) -> Array:
    """`argsort(~flags)`, without the cost of a sort."""
    index = jnp.arange(len(flags), dtype=jnp.int32)
    rank = jnp.cumsum(flags, dtype=jnp.int32)
    return with_rows(index, jnp.where(flags, rank - 1, rank[-1] + index - rank), index)


def axes_of(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def on_batched(change: Callable[[Any], Array], tree: T, batched: Any) -> T:
    return jax.tree.map(lambda x, flag: change(x) if flag else x, tree, batched)


def member(tree: T, batched: Any, i: Array) -> T:
    def row(x: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)

    return on_batched(row, tree, batched)


def spread(tree: T, batched: Any, size: int) -> T:
    """With a leading axis on the leaves that lack it."""
    return jax.tree.map(
        lambda x, flag: x if flag else jnp.broadcast_to(x, (size, *jnp.shape(x))), tree, batched
    )


def rows(x: jax.Array, members: Array) -> jax.Array:
    return x.at[members].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_rows(x: jax.Array, members: Array, rows: Array) -> Array:
    return x.at[members].set(
        rows, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def with_row(i: Array, x: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(x, row, i, 0, allow_negative_indices=False)


def left_to_compiler(function: Callable[[Any], Any], argument: Any, batched: Any) -> Any:
    """For a batch that may lie on an explicit mesh axis, where pivoting cannot be typed."""
    for x, flag in zip(jax.tree.leaves(argument), jax.tree.leaves(batched), strict=True):
        sharding = jax.typeof(x).sharding
        if flag and sharding.spec[0] is not None:
            along = jax.NamedSharding(sharding.mesh, jax.P(sharding.spec[0]))
            return jax.sharding.auto_axes(function, out_sharding=along)(argument)
    return function(argument)
