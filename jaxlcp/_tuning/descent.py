"""One round of gradient descent on the residual after a fixed number of sweeps."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._linear import Stored
from .._methods import Method, State, as_iteration, parameters
from .._operators import join
from .._solve.criterion import Criterion
from .._solve.inputs import Data
from .._solve.unroll import first_state, scan_sweeps
from .._support.arrays import Array, norm
from .._support.control import select
from .._support.interrupts import held
from .family import Batch
from .space import Offsets, Space

_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1.0))
_SETBACK = 10.0  # A loss this far above the best, a factor of e¹⁰, marks a diverging step.


def loss(method: Method, batch: Batch, length: int, horizon: Array) -> Array:
    """The mean log error after `horizon` ≤ `length` sweeps, in the stopping rule's measure.

    In a family some members lag. A second, later error trains the sweeps that only they will use.
    """
    matrix_axis = 0 if batch.stored.scale.ndim == 2 else None
    axes = matrix_axis, batch.data.batch_axes
    is_family = bool(jax.tree.leaves(axes))

    def member(stored: Stored, data: Data) -> Array:
        problem, z0 = data.arranged(stored)
        criterion = Criterion.of(problem, batch.tolerance)
        arranged = as_iteration(parameters.arranged(method, stored.storage))
        anchor = criterion.anchor
        weight, costly = 1 if anchor is None else anchor.weight, arranged._cost > 1
        # The floor keeps the loss finite at a zero residual, and stops a member that is already
        # done from outweighing those that are not.
        limit = criterion.limit
        floor = (
            limit * (1 if is_family and not costly else 0.01)
            + jnp.finfo(problem.q.dtype).tiny ** 0.5
        )

        def log_error(state: State) -> Array:
            z = join(state.z)
            return jnp.log(norm(problem.residual(z, weight * problem.affine(z))) + floor)

        state = first_state(arranged, problem, z0)
        # A costly method takes few steps, and its derivative is slow to compile. So that is spared
        # the start, and the second error.
        state = jax.lax.stop_gradient(state) if costly else state
        state = scan_sweeps(arranged, problem, state, length, (0, horizon))
        if costly or not is_family:
            return log_error(state)
        span = horizon, horizon + horizon // 5 + 1
        later = scan_sweeps(arranged, problem, state, length // 5 + 1, span)
        return log_error(state) + log_error(later)

    if not is_family:
        return member(batch.stored, batch.data)
    return jnp.sum(batch.weights * jax.vmap(member, axes)(batch.stored, batch.data))


class _Descent(NamedTuple):
    offsets: Offsets
    optimizer: Any
    best: Offsets
    least: Array
    caution: Array


def start(optimizer: optax.GradientTransformation, space: Space) -> _Descent:
    zero, one = space.zero(), jnp.ones_like(space.unit)
    return _Descent(zero, optimizer.init(zero), zero, jnp.inf * one, one)


@functools.partial(jax.jit, static_argnums=(0, 1))
def step(
    optimizer: optax.GradientTransformation,
    length: int,
    space: Space,
    batch: Batch,
    horizon: Array,
    rate: Array,
    state: _Descent,
) -> tuple[_Descent, Array]:
    """One update. After a diverging one, go back to the best point with half the step size."""

    def objective(offsets: Offsets) -> Array:
        return loss(space.method(offsets), batch, length, horizon).astype(space.unit.dtype)

    value, gradient = jax.value_and_grad(objective)(state.offsets)
    updates, memory = optax.with_extra_args_support(optimizer).update(
        gradient, state.optimizer, state.offsets, value=value, grad=gradient, value_fn=objective
    )
    rate = rate * state.caution
    offsets = space.project(jax.tree.map(lambda x, d: x + rate * d, state.offsets, updates))
    best, least = select(value < state.least, (state.offsets, value), (state.best, state.least))
    finite = jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(offsets)), value))
    onward = _Descent(offsets, memory, best, least, state.caution)
    back = _Descent(best, optimizer.init(best), best, least, state.caution / 2)
    return select(finite & (value < least + _SETBACK), onward, back), value


def descend(
    space: Space,
    batch: Batch,
    optimizer: optax.GradientTransformation | None,
    horizon: int,
    steps: int,
    rate: float,
    report: Callable[[float], None],
) -> Method:
    """The method of least loss in `steps` updates, each scaled by `rate`.

    The default optimiser is clipped Adam with cosine decay.
    """
    transform = _ADAM if optimizer is None else optimizer
    state = start(transform, space)
    # Lengths come from a coarse grid, so that a shrinking horizon seldom recompiles.
    length = max(horizon, round(1.5 ** math.ceil(math.log(max(horizon, 11), 1.5))))
    length = min(length, max(horizon, 6)) if as_iteration(space.origin)._cost > 1 else length
    for k in range(steps):
        decay = (1 + math.cos(math.pi * k / steps)) / 2 if optimizer is None else 1
        size = space.unit.dtype.type(rate * decay)
        with held():
            state, value = step(transform, length, space, batch, np.int32(horizon), size, state)
            report(float(value))
    return space.method(state.best)
