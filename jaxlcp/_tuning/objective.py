"""What is measured on a whole family at once: the loss that is descended on, and residuals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._linear import Stored
from .._methods import ROUNDINGS, Iteration, Method, Problem, as_iteration, parameters
from .._operators import Storage, join
from .._solve.data import Data
from .._solve.planning.platforms import platform_for
from .._solve.stopping.criterion import Criterion, Tolerance
from .._solve.unroll import Carry, first_carry, sweep
from .._support.arrays import Array, epsilon
from .._support.bounded_loop import bounded_loop
from .._support.control import as_batched
from .._support.norms import norm
from .._support.programs import jit
from . import stability

# Each floor keeps the loss finite at a zero residual. It also stops a member that is already done
# from outweighing those that are not, so for the many sweeps of a family it is the tolerance.
_FLOOR = 0.01
_LAG = 5  # The members of a family that lag take about 1/_LAG more sweeps than the mean.
_PENALTY = 4.0  # Under a budget, the further weight of a member that is worse than at the start.


class Batch(NamedTuple):
    """A family on the device. Whatever all members share has no leading axis.

    Attributes:
        weights: Each member's share of the loss, which is 0 for one that is held out.
        baseline: Under a budget, each member's log residual with the method that tuning began from.
    """

    stored: Stored
    data: Data
    tolerance: Tolerance
    weights: Array
    baseline: Array | None = None

    @classmethod
    def of(cls, stored: Stored, data: Data, tolerance: Tolerance, training: np.ndarray) -> Self:
        return cls(stored, data, tolerance, (training / training.sum()).astype(data.q.dtype))

    def without_held_out(self) -> Self:
        if (kept := np.asarray(self.weights) > 0).all():
            return self

        def taken(tree: Any) -> Any:
            return jax.tree.map(lambda x: np.asarray(x)[kept], tree)

        return self._replace(
            stored=self.stored if self.axes[0] is None else taken(self.stored),
            data=jax.tree.map(lambda v: taken(v) if v.ndim == 2 else v, self.data),
            weights=taken(self.weights),
            baseline=taken(self.baseline),
        )

    @property
    def axes(self) -> tuple[int | None, Data]:
        return 0 if self.stored.scale.ndim == 2 else None, self.data.batch_axes

    @property
    def is_family(self) -> bool:
        return bool(jax.tree.leaves(self.axes))

    def each(self, function: Callable[..., Any], *vectors: Array) -> Any:
        """function(stored, data, *entries) for each member, along a leading axis even for one."""
        if self.is_family:
            # Over an explicit mesh axis, all that is mapped has to be sharded alike.
            table = next(v for v in jax.tree.leaves((self.data, self.stored.scale)) if v.ndim == 2)
            vectors = tuple(v + jnp.zeros_like(table[:, 0]) for v in vectors)
            return jax.vmap(function, (*self.axes, *[0] * len(vectors)))(*self[:2], *vectors)
        return jax.tree.map(lambda x: x[None], function(*self[:2], *(v[0] for v in vectors)))

    def swept(
        self,
        bound: int,
        method: Iteration,
        problem: Problem,
        carry: Carry,
        span: tuple[Array, Array],
    ) -> Carry:
        """Sweeps on one member, whose tape has to fit beside those of the others."""
        flow = problem.flow.for_cost(method._cost)
        return bounded_loop(sweep, bound, len(self.weights), flow, method, problem, carry, span)


class Loss(NamedTuple):
    """The `value` to be lowered, and how far the method is from its aim, which it meets at 0.

    For convergence, `shortfall` is the mean log of the error over the tolerance. Under a budget it
    is the most by which the log residual of any member exceeds its baseline, or the log of the
    growth of a model mode if that is more.
    """

    value: Array
    shortfall: Array


def reach(horizon: Any) -> Any:
    """The most sweeps that the loss at this horizon runs."""
    return horizon + horizon // _LAG + 1


def loss(method: Method, batch: Batch, bound: int, horizon: Array) -> Loss:
    """The mean log error after `horizon` ≤ `bound` sweeps."""
    if batch.baseline is None:
        return _to_converge(method, batch, bound, horizon)

    def member(stored: Stored, data: Data) -> Array:
        iteration, problem, carry = _start(method, stored, data)
        span = jnp.int32(0), horizon
        carry = batch.swept(bound, iteration, problem, carry, span)
        return jnp.log(_residual(problem, carry) + rounding(_load(problem)))

    excess = (errors := batch.each(member)) - batch.baseline
    # A descent starts at the baseline, where rounding must not decide which members are worse.
    worse = jax.nn.relu(excess - epsilon(excess) ** 0.5)
    value = jnp.sum(batch.weights * (errors + _PENALTY * worse))
    growth = stability.growth(method, bound, batch.data.constraints)
    shortfall = jnp.where(batch.weights > 0, excess, -jnp.inf).max()
    return Loss(value + growth.penalty, jnp.maximum(shortfall, growth.most))


def _to_converge(method: Method, batch: Batch, bound: int, horizon: Array) -> Loss:
    """In the stopping rule's measure.

    In a family some members lag. A second, later error trains the sweeps that only they will use.
    """
    lags = batch.is_family and as_iteration(method)._cost == 1
    ends = jnp.stack([0 * horizon, horizon, reach(horizon)])

    def member(stored: Stored, data: Data) -> Loss:
        iteration, problem, carry = _start(method, stored, data)
        criterion = Criterion.of(problem, batch.tolerance)
        weight = 1 if criterion.anchor is None else criterion.anchor.weight
        limit = criterion.limit + jnp.finfo(problem.q.dtype).tiny ** 0.5

        def leg(carry: Carry, span: tuple[Array, Array]) -> tuple[Carry, Array]:
            carry = batch.swept(bound, iteration, problem, carry, span)
            return carry, _residual(problem, carry, weight)

        if lags:
            errors = jax.lax.scan(leg, carry, (ends[:-1], ends[1:]))[1]
        else:
            errors = leg(carry, (ends[0], ends[1]))[1][None]
        value = jnp.log(errors + (1 if lags else _FLOOR) * limit).sum()
        return Loss(value, jnp.log(jnp.maximum(errors[0] / limit, _FLOOR)))

    return jax.tree.map(lambda x: jnp.sum(batch.weights * x), batch.each(member))


class Swept(NamedTuple):
    """The sweeps that were run, the residual after them, and that at the origin."""

    sweeps: Array
    residual: Array
    load: Array


def sweep_until(method: Method, limit: Array, stored: Stored, data: Data, goal: Array) -> Swept:
    """Sweep as `unroll` does until the residual meets the goal, in either executor."""
    iteration, problem, carry = _start(method, stored, data)

    def step(now: tuple[Array, Carry, Array]) -> tuple[Array, Carry, Array]:
        carry = sweep(iteration, problem, now[1], now[0])
        return now[0] + 1, carry, _residual(problem, carry)

    first = problem.xp.int32(0), carry, problem.xp.full((), np.inf, problem.q.dtype)
    flow = problem.flow.for_cost(iteration._cost)
    sweeps, _, residual = flow.loop(lambda now: (now[0] < limit) & (now[2] > goal), step, first)
    return Swept(sweeps, residual, _load(problem))


@jit
def sweep_each(method: Method, limit: Array, batch: Batch, goals: Array) -> Swept:
    return batch.each(functools.partial(sweep_until, method, limit), goals)


def rounding(load: Array) -> Array:
    """A residual below this says nothing about a method."""
    return ROUNDINGS * epsilon(load) * load + np.finfo(load.dtype).tiny ** 0.5


def _start(method: Method, stored: Stored, data: Data) -> tuple[Iteration, Problem[Storage], Carry]:
    problem, z0 = data.arranged(stored, flow=platform_for(data).flow)
    iteration = as_iteration(parameters.arranged(method, stored.storage), problem.constraints)
    own = sum((v.ravel()[0] for v in jax.tree.leaves(data)), stored.scale[0])
    carry = as_batched(first_carry(iteration, problem, z0), own)
    # The derivative of a costly method's start would take long to compile, and changes little.
    frozen = iteration._cost > 1 and problem.xp is not np
    return iteration, problem, jax.lax.stop_gradient(carry) if frozen else carry


def _load(problem: Problem[Storage]) -> Array:
    return norm(problem.residual(problem.origin, problem.origin_w))


def _residual(problem: Problem[Storage], carry: Carry, weight: Array | int = 1) -> Array:
    z = join(carry[0])
    return norm(problem.residual(z, weight * problem.affine(z)))
