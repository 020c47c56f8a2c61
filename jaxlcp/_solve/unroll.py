"""A fixed number of sweeps as a `scan`, differentiable in everything."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._linear import Stored
from .._methods import Direct, Iteration, Method, Problem, State, as_iteration, parameters
from .._operators import Storage, join
from .._support.arrays import Array, for_caller, norm, precision
from .._support.control import select
from . import inputs
from .inputs import Data

_STORED_ENTRIES = 2**21  # Beyond this many rows × sweeps, reverse mode recomputes.


class Unrolled(NamedTuple):
    """The result of `unroll`: the last iterate, its w and its residual, as in `Solution`."""

    z: jax.Array
    w: jax.Array
    residual: jax.Array


def unroll(
    A: Any,
    q: Any,
    method: Method,
    sweeps: int,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    z0: Any = None,
) -> Unrolled:
    """Run exactly `sweeps` of the sweeps, or cycles, that `solve` would run, with no stopping rule.

    Derivatives go through the sweeps, so unlike those of `solve` they reach the method's
    parameters. Long runs are checkpointed, and take memory in proportion to √sweeps.

    >>> A, q = jaxlcp.gallery.example1(10)
    >>> def loss(theta):
    ...     method = jaxlcp.RATMMS(theta=theta, omega3=0.5)
    ...     return jnp.log(jaxlcp.unroll(A, q, method, 10).residual)
    >>> bool(jax.grad(loss)(1.0) < 0)
    True
    """
    if not isinstance(method, Method) or isinstance(method, Direct):
        raise TypeError(f"only sweeping methods and the like can be unrolled, not {method!r}")
    sweeps = inputs.count(sweeps, "sweeps")
    operator, data, dtype = inputs.check(A, Data(q, lower, upper, z0), method)
    with precision(dtype):
        data, method = inputs.in_dtype((data, method), dtype)
        run = functools.partial(_unroll, method, method._layout.compiled(operator, dtype), sweeps)
        data = jax.tree.map(jnp.asarray, data)
        result = (run if data.members is None else jax.vmap(run, (data.batch_axes,)))(data)
    return for_caller(result, dtype)


@functools.partial(jax.jit, static_argnums=2)
def _unroll(method: Method, stored: Stored, sweeps: int, data: Data) -> Unrolled:
    # The barrier keeps XLA from folding a closed-over matrix at compile time, which is slow.
    problem, z0 = data.arranged(jax.lax.optimization_barrier(stored))
    storage = stored.storage
    method = as_iteration(parameters.arranged(method, storage))
    z = join(scan_sweeps(method, problem, first_state(method, problem, z0), sweeps).z)
    w = problem.affine(z)
    return Unrolled._make((storage.restore(z), storage.restore(w), norm(problem.residual(z, w))))


def first_state(method: Iteration, problem: Problem[Storage], z0: Array | None) -> State:
    z = problem.project(jnp.zeros_like(problem.q) if z0 is None else z0)
    return method._start(problem, z, None if z0 is None else problem.affine(z))


def scan_sweeps(
    method: Iteration,
    problem: Problem[Storage],
    state: State,
    length: int,
    span: tuple[Array | int, Array] | None = None,
) -> State:
    """The state after `length` sweeps, without its w.

    With `span`, which may be traced, the sweeps are those numbered in that half-open range, and
    `length` is only a bound on how many they are.
    """

    def sweep(carry: Any, k: Array) -> tuple[Any, None]:
        # No sweep reads w, so leaving it out of the carry drops its products.
        z, _, memory, *_ = method._step(problem, State(carry[0], None, carry[1]), k)
        return (z, memory) if span is None else select(k < span[1], (z, memory), carry), None

    def sweeps(carry: Any, ks: Array) -> tuple[Any, None]:
        return jax.lax.scan(sweep, carry, ks)

    carry, ks = (state.z, state.memory), jnp.arange(length, dtype=jnp.int32)
    ks = ks if span is None else ks + span[0]
    if length * method._cost * len(problem.q) > _STORED_ENTRIES:
        side = math.isqrt(length)
        whole = length // side * side
        segment = jax.checkpoint(sweeps, prevent_cse=False)
        carry, ks = jax.lax.scan(segment, carry, ks[:whole].reshape(-1, side))[0], ks[whole:]
    z, memory = sweeps(carry, ks)[0] if len(ks) else carry
    return State(z, None, memory)
