"""One round of gradient descent on the residual after a number of sweeps."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._methods import Method
from .._support.arrays import Array, int32
from .._support.interrupts import held
from .._support.programs import jit
from .clock import Clock
from .objective import Batch, Loss, loss, reach
from .space import Offsets, Space

_SETBACK = 10.0  # A loss this far above the best, a factor of e¹⁰, marks a diverging step.
_NO_GAIN = 0.02  # A trial has to lower the loss by more than this.
# Adam's first steps are blind, so the rate rises over this share of a round, or these steps.
_WARM_UP, _LONGEST_WARM_UP = 0.1, 30
_MEMORY, _LONGEST_MEMORY = 1 / 6, 20  # Adam averages over this share of a round, or these steps.
# A steeper gradient is that of a mode that has begun to grow, and would outweigh many steps.
_CLIFF = 30.0

DIGITS = 18.0
"""The log of the factor by which a convergent run lowers its error, at the default tolerance."""


class Stride(NamedTuple):
    """What changes from one step to the next, without a new program."""

    horizon: Array
    rate: Array
    decay: Array


@functools.partial(jit, static_argnums=(0, 1))
def step(
    optimizer: optax.GradientTransformation | None,
    bound: int,
    space: Space,
    batch: Batch,
    stride: Stride,
    offsets: Offsets,
    memory: Any,
) -> tuple[Offsets, Any, Array]:
    """The next offsets and the optimiser's next memory, and the loss before this update."""

    def objective(offsets: Offsets) -> Loss:
        found = loss(space.method(offsets), batch, bound, stride.horizon)
        return jax.tree.map(lambda x: x.astype(space.dtype), found)

    (value, shortfall), gradient = jax.value_and_grad(objective, has_aux=True)(offsets)
    updates, memory = optax.with_extra_args_support(optimizer or _adam(stride.decay)).update(
        gradient, memory, offsets, value=value, grad=gradient, value_fn=lambda x: objective(x).value
    )
    offsets = space.project(jax.tree.map(lambda x, d: x + stride.rate * d, offsets, updates))
    finite = jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(offsets))))
    return offsets, memory, jnp.where(finite, jnp.stack([value, shortfall]), jnp.inf)


@functools.partial(jit, static_argnums=0)
def first_memory(optimizer: optax.GradientTransformation | None, offsets: Offsets) -> Any:
    return (optimizer or _adam(0.0)).init(offsets)


def _adam(decay: Any) -> optax.GradientTransformation:
    """With equal decay rates no step exceeds the learning rate, however the gradient jumps."""
    return optax.chain(optax.clip_by_global_norm(_CLIFF), optax.adam(1.0, b1=decay, b2=decay))


class Pace(NamedTuple):
    """A round's steps, those of them that have to show a gain, and the size of a step."""

    steps: int
    trial: int
    rate: float

    def share(self, k: int) -> float:
        """Of the rate, at step k of the default optimiser: a warm-up, and cosine decay."""
        rise = min((k + 1) / min(_WARM_UP * self.steps, _LONGEST_WARM_UP), 1)
        return rise * (1 + math.cos(math.pi * k / self.steps)) / 2

    @property
    def decay(self) -> float:
        return 1 - 1 / min(max(_MEMORY * self.steps, 2), _LONGEST_MEMORY)


class Round(NamedTuple):
    """The method of least loss at the last horizon, and the last one that met its aim, if any."""

    best: Method
    reached: Method | None


class Descent(NamedTuple):
    """What all rounds of a search share, and with it one compiled program.

    Attributes:
        optimizer: With None, Adam at the rates of a `Pace`.
        bound: No horizon is longer.
        shortens: Whenever the tolerance is met, the horizon moves in by the sweeps that were spare.
    """

    batch: Batch
    optimizer: optax.GradientTransformation | None
    bound: int
    shortens: bool
    clock: Clock
    report: Callable[[float], None]

    @property
    def length(self) -> int:
        """The most sweeps that are ever run."""
        return reach(self.bound) if self.batch.baseline is None else self.bound

    def run(self, space: Space, horizon: int, pace: Pace) -> Round:
        """An update that diverges is undone, and halves the rate."""
        offsets = best = space.zero()
        memory = first_memory(self.optimizer, offsets)
        reached = None
        least = least_reached = first = math.inf
        seconds = 0.0
        longest = horizon
        for k in range(pace.steps):
            idle = k == pace.trial and horizon == longest and least > first - _NO_GAIN
            if idle or not self.clock.allows(seconds if k > 1 else 0):  # The first may compile.
                break
            started = time.perf_counter()
            *onward, (value, shortfall) = self._step(space, horizon, pace, k, offsets, memory)
            seconds = time.perf_counter() - started
            first = first if k else value
            if not value < least + _SETBACK:
                offsets = best
                memory = first_memory(self.optimizer, best)
                pace = pace._replace(rate=pace.rate / 2)
                continue
            if value < least:
                best = offsets
                least = value
            if shortfall <= 0 and value < least_reached:
                reached = offsets
                least_reached = value
            if shortfall <= 0 and self.shortens and horizon > 1:
                horizon = max(horizon - 1 + int(shortfall * horizon / DIGITS), 1)
                best = offsets
                least = math.inf
                least_reached = math.inf
            offsets, memory = onward
        best, reached = jax.device_get((best, reached))
        return Round(space.method(best), reached and space.method(reached))

    def _step(
        self, space: Space, horizon: int, pace: Pace, k: int, offsets: Offsets, memory: Any
    ) -> tuple[Offsets, Any, list[float]]:
        rate = pace.rate * (pace.share(k) if self.optimizer is None else 1)
        stride = Stride(int32(horizon), *np.array([rate, pace.decay], space.dtype))
        with held():
            offsets, memory, found = step(
                self.optimizer, self.bound, space, self.batch, stride, offsets, memory
            )
            found = np.asarray(found).tolist()
        self.report(found[0])
        return offsets, memory, found
