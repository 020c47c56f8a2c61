"""A fixed number of sweeps as a `scan`, differentiable in everything."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import for_caller, norm, precision, select
from .._methods import Problem, State, Sweep
from .._operators import Storage, join
from . import inputs
from .inputs import Data

_STORED_ENTRIES = 2**21  # Beyond this many rows × sweeps, reverse mode recomputes.


class Unrolled(NamedTuple):
    """The result of `unroll`: the last iterate, its w and its residual, as in `Solution`."""

    z: Array
    w: Array
    residual: Array


def unroll(
    A: Any,
    q: Any,
    method: Sweep,
    sweeps: int,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    z0: Any = None,
) -> Unrolled:
    """Run exactly `sweeps` of the sweeps that `solve` would run, with no stopping rule.

    Derivatives go through the sweeps, so unlike those of `solve` they reach the method's
    parameters. Long runs are checkpointed, and take memory in proportion to √sweeps.

    >>> A, q = jaxlcp.gallery.example1(10)
    >>> def loss(theta):
    ...     method = jaxlcp.RATMMS(theta=theta, omega3=0.5)
    ...     return jnp.log(jaxlcp.unroll(A, q, method, 10).residual)
    >>> bool(jax.grad(loss)(1.0) < 0)
    True
    """
    if not isinstance(method, Sweep):
        raise TypeError(f"only sweeping methods can be unrolled, not {method!r}")
    sweeps = inputs.count(sweeps, "sweeps")
    operator, data, method, dtype = inputs.check(A, Data(q, lower, upper, z0), method)
    with precision(dtype):
        data, method = inputs.in_dtype((data, method), dtype)
        run = functools.partial(
            _unroll, method, *operator._storage(method._ordering, dtype), sweeps
        )
        batched = any(axis is not None for axis in data.batch_axes)
        result = (jax.vmap(run, (data.batch_axes,)) if batched else run)(data)
    return for_caller(result, dtype)


@functools.partial(jax.jit, static_argnums=3)
def _unroll(method: Sweep, storage: Storage, scale: Array, sweeps: int, data: Data) -> Unrolled:
    problem, z0 = data.arranged(storage, scale)
    z, w = scan_sweeps(method._arranged(storage), problem, z0, sweeps)
    return Unrolled(storage.restore(z), storage.restore(w), norm(problem.residual(z, w)))


def scan_sweeps(
    method: Sweep, problem: Problem[Any], z0: Array | None, length: int, stop: Array | None = None
) -> tuple[Array, Array]:
    """(z, w) after `length` sweeps, or after `stop` ≤ `length`, which may be traced."""
    z = problem.project(jnp.zeros_like(problem.q) if z0 is None else z0)
    start = method._start(problem, z, None if z0 is None else problem.affine(z))

    def sweep(carry: Any, k: Array) -> tuple[Any, None]:
        # No sweep reads w, so leaving it out of the carry drops its products.
        state = method._step(problem, State(carry[0], start.w, carry[1]), k)
        new = state.z, state.memory
        return new if stop is None else select(k < stop, new, carry), None

    def sweeps(carry: Any, ks: Array) -> tuple[Any, None]:
        return jax.lax.scan(sweep, carry, ks)

    carry, ks = (start.z, start.memory), jnp.arange(length, dtype=jnp.int32)
    if length * len(z) > _STORED_ENTRIES:
        side = math.isqrt(length)
        whole = length // side * side
        segment = jax.checkpoint(sweeps, prevent_cse=False)
        carry, ks = jax.lax.scan(segment, carry, ks[:whole].reshape(-1, side))[0], ks[whole:]
    z = join(sweeps(carry, ks)[0][0] if len(ks) else carry[0])
    return z, problem.affine(z)
