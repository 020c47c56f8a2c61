"""One problem over explicit mesh axes.

JAX cannot type a dot product over such an axis, nor most slices of a stencil. So for the time of a
solve the axes are left to the compiler.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._operators import Operator
from .data import Data

T = TypeVar("T")


def on_auto_axes(solve: Callable[..., T], A: Any, data: Data, *others: Any) -> T:
    """solve(A, data, *others), with each result that has the shape of q sharded as q is."""
    can_be_sharded = isinstance(A, Operator) and not A._has_entries
    leaves = jax.tree.leaves((A, data)) if can_be_sharded else []
    split = [jax.typeof(x).sharding.mesh for x in leaves if any(_spec(x))]
    if not split:
        return solve(A, data, *others)
    mesh = split[0]
    spec = _spec(data.q)
    shape = np.shape(data.q)
    A = A._typed_as((*map(_spec, jax.tree.leaves(A.values)), jax.P(*tuple(spec)[-1:])))
    automatic = mesh.update(axis_types=(jax.sharding.AxisType.Auto,) * len(mesh.axis_names))

    def untyped(x: Any) -> Any:  # On automatic axes this moves no data.
        return jax.reshard(x, jax.P()) if isinstance(x, jax.Array) else x

    def typed(x: Any) -> Any:
        return jax.reshard(x, jax.NamedSharding(mesh, spec if x.shape == shape else jax.P()))

    with jax.sharding.use_abstract_mesh(automatic):
        result = solve(*jax.tree.map(untyped, (A, data, *others)))
    return jax.tree.map(typed, result)


def _spec(x: Any) -> jax.P:
    return jax.typeof(x).sharding.spec if isinstance(x, jax.Array) else jax.P()
