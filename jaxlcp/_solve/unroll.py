"""A fixed number of sweeps as a `scan`, differentiable in everything."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._constraints import Coulomb
from .._linear import Stored
from .._methods import Direct, Iteration, Method, Problem, State, as_iteration, parameters
from .._operators import Storage, Vector, join
from .._support.arrays import Array, for_caller, precision
from .._support.norms import norm
from .._support.programs import jit
from . import inputs
from .data import Data
from .explicit_axes import on_auto_axes
from .planning.platforms import platform_for

_STORED_ENTRIES = 2**21  # Beyond this many rows × sweeps, reverse mode recomputes.

Carry = tuple[Vector, Any]
"""The z and the memory of a state. No sweep reads w, so leaving it out drops its products."""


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
    friction: Coulomb | None = None,
    z0: Any = None,
    x0: Any = None,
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
    return on_auto_axes(_checked, A, Data.of(q, lower, upper, z0, x0, friction), method, sweeps)


def _checked(A: Any, data: Data, method: Method, sweeps: int) -> Unrolled:
    operator, data, dtype = inputs.check(A, data, method)
    if operator.shape[0] == 0:
        none = np.zeros(data.q.shape, dtype)
        return for_caller(Unrolled._make((none, none, none.sum(axis=-1))), dtype)
    with precision(dtype):
        data, method = inputs.in_dtype((data, method), dtype)
        stored = method._layout.given(data.constraints).compiled(operator._beside(data.q), dtype)
        run = functools.partial(_unroll, method, stored, sweeps)
        data = jax.tree.map(jnp.asarray, data)
        result = (run if data.members is None else jax.vmap(run, (data.batch_axes,)))(data)
    return for_caller(result, dtype)


@functools.partial(jit, static_argnums=2)
def _unroll(method: Method, stored: Stored, sweeps: int, data: Data) -> Unrolled:
    # The barrier keeps XLA from folding a closed-over matrix at compile time, which is slow.
    problem, z0 = data.arranged(jax.lax.optimization_barrier(stored), flow=platform_for(data).flow)
    storage = stored.storage
    method = as_iteration(parameters.arranged(method, storage), problem.constraints)
    z = join(scan_sweeps(method, problem, first_carry(method, problem, z0), sweeps)[0])
    w = problem.affine(z)
    return Unrolled._make((storage.restore(z), storage.restore(w), norm(problem.residual(z, w))))


def first_carry(method: Iteration, problem: Problem[Storage], z0: Array | None) -> Carry:
    z = problem.origin if z0 is None else problem.project(z0)
    z, _, memory = method._start(problem, z, None if z0 is None else problem.affine(z))
    return z, memory


def sweep(method: Iteration, problem: Problem[Storage], carry: Carry, k: Array) -> Carry:
    z, _, memory = method._step(problem, State(carry[0], None, carry[1]), k)
    return z, memory


def scan_sweeps(method: Iteration, problem: Problem[Storage], carry: Carry, length: int) -> Carry:
    def sweeps(carry: Carry, ks: Array) -> tuple[Carry, None]:
        return jax.lax.scan(lambda carry, k: (sweep(method, problem, carry, k), None), carry, ks)

    ks = jnp.arange(length, dtype=jnp.int32)
    if length * method._cost * len(problem.q) > _STORED_ENTRIES:
        side = math.isqrt(length)
        whole = length // side * side
        segment = jax.checkpoint(sweeps, prevent_cse=False)
        carry = jax.lax.scan(segment, carry, ks[:whole].reshape(-1, side))[0]
        ks = ks[whole:]
    return sweeps(carry, ks)[0] if len(ks) else carry
