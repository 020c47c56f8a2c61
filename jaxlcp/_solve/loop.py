"""The convergent loop: any method's steps under the one stopping rule."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import norm
from .._control import select, when, while_loop
from .._methods import Method, Problem, State, Sweep
from .._operators import Vector, can_sample, join, sample
from .criterion import Criterion, Errors, Rounding, Tolerance
from .infeasibility import certificate
from .solution import Status

_BLOW_UP = 1e8  # Sweeps have diverged once the error has grown by this factor.


class Run(NamedTuple):
    """How a run ended, in the storage's row order.

    `unsuited` marks the invalid input that another method could take.
    """

    state: State
    iterations: Array
    status: Array
    residual: Array
    history: Array | None
    certificate: Array | None
    unsuited: Array


class _Iterate(NamedTuple):
    state: State
    errors: Errors
    k: Array
    history: Array | None


class _Watch(NamedTuple):
    """What the reviews have seen: the least error, and the last time that it halved."""

    best: tuple[Vector, Vector] | None
    errors: Errors
    best_at: Array
    milestone: Array
    milestone_at: Array
    stalled: Array


def run(
    method: Method,
    problem: Problem[Any],
    z0: Array | None,
    tolerance: Tolerance,
    limit: Array,
    patience: Array | None,
    history: Array | None,
) -> Run:
    """Step until the tolerance is met, or for `limit` steps.

    With `patience`, the run gives up if the error has not halved in that many steps, and returns
    the best iterate that it reviewed instead of the last. The inner loop does nothing but step and
    measure; all else waits for the review between two windows of steps.
    """
    criterion = Criterion.of(problem, tolerance)
    well_formed = _is_well_formed(problem, z0)
    valid = well_formed & method._admits(problem)

    def reach(state: State, k: Array, history: Array | None) -> _Iterate:
        if history is not None:
            history = history.at[k].set(norm(join(problem.residual(state.z, state.w))))
        state = state._replace(halted=jnp.asarray(state.halted))
        return _Iterate(state, criterion.errors(state.z, state.w), k, history)

    first = reach(_start(method, criterion, z0), jnp.int32(0), history)
    limit = jnp.where(valid & ~criterion.met(first.errors), limit, 0)
    ceiling = jnp.finfo(problem.q.dtype).max
    cold = criterion.errors(criterion.origin, criterion.origin_w)
    if isinstance(method, Sweep):
        ceiling = jnp.minimum(_BLOW_UP * jnp.maximum(first.errors.leading, cold.leading), ceiling)

    def alive(it: _Iterate) -> Array:
        done = criterion.met(it.errors, method._margin) | it.state.halted
        return (it.k < limit) & (it.errors.leading <= ceiling) & ~done

    def hopeful(carry: tuple[_Iterate, _Watch]) -> Array:
        it, watch = carry
        patient = True if patience is None else it.k - watch.milestone_at < patience
        return alive(it) & ~watch.stalled & patient

    def step(it: _Iterate, stop: Array) -> _Iterate:
        return reach(method._step(problem, it.state, it.k), it.k + 1, it.history)

    def coast(it: _Iterate, stop: Array) -> _Iterate:
        """Step without forming w, while a sample of its rows proves the tolerance is not met."""

        def far(bare: _Iterate) -> Array:
            least = criterion.errors(bare.state.z, method._slack(problem, bare.state), sample)
            return (bare.k == it.k) | alive(bare._replace(errors=least)) & (bare.k < stop)

        def strip(it: _Iterate) -> _Iterate:
            return it._replace(state=it.state._replace(w=None), errors=Errors(None, None))

        bare = while_loop(far, lambda bare: strip(step(bare, stop)), strip(it))
        return reach(bare.state._replace(w=method._slack(problem, bare.state)), bare.k, None)

    coasts = isinstance(method, Sweep) and history is None and can_sample(first.state.z)
    advance = coast if coasts else step

    def window(carry: tuple[_Iterate, _Watch]) -> tuple[_Iterate, _Watch]:
        it, watch = carry
        stop = jnp.where(hopeful(carry), it.k + method._window(it.k), 0)  # 0 idles a batch member.
        it = while_loop(lambda it: alive(it) & (it.k < stop), lambda it: advance(it, stop), it)
        watch = _observe(watch, criterion, it)
        if isinstance(method, Sweep):
            flat = it.k - watch.best_at >= jnp.maximum(32, it.k // 8)
            watch = watch._replace(stalled=_rounding_if(flat, criterion, *it.state[:2]).floor)
        return it._replace(state=method._review(problem, it.state, it.k, it.errors.leading)), watch

    best = None if patience is None else (first.state.z, first.state.w)
    watch = _Watch(best, first.errors, first.k, first.errors.leading, first.k, jnp.asarray(False))
    last, watch = while_loop(hopeful, window, (first, watch))

    if (final := method._finish(problem, last.state)) is not None:
        candidate = reach(final, last.k, None)
        watch = select(limit > 0, _observe(watch, criterion, candidate), watch)
    z, w = map(join, (last.state.z, last.state.w) if watch.best is None else watch.best)
    errors = last.errors if watch.best is None else watch.errors

    met = criterion.met(errors)
    floor, acceptable, swamped = _rounding_if(~met | criterion.may_be_swamped(z), criterion, z, w)
    spent = watch.stalled if isinstance(method, Sweep) else method._is_spent(last.state)
    spent &= (last.k > 0) & ~swamped
    converged = (met | spent & acceptable) & ~swamped
    if watch.best is not None:  # The next method must not start from an accident.
        z, w = select(swamped, (criterion.origin, criterion.origin_w), (z, w))
        errors = select(swamped, cold, errors)
    proof, infeasible = None, False
    if (ray := method._ray(problem, last.state)) is not None:
        proof, infeasible = certificate(problem, ray)
        proof = jnp.where(infeasible & valid & ~converged, proof, 0)
    verdicts = {
        Status.INVALID_INPUT: ~valid,
        Status.CONVERGED: converged,
        Status.INFEASIBLE: infeasible,
        Status.STALLED: spent & floor,
        Status.DIVERGED: ~(last.errors.leading <= ceiling),
        Status.MAX_ITERATIONS: (last.k >= limit) & ~last.state.halted,
    }
    status = jnp.int32(Status.NO_SOLUTION_FOUND)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, verdict.value, status)

    residual = norm(problem.residual(z, w)) if errors.absolute is None else errors.absolute
    history = None if last.history is None else last.history.at[last.k].set(residual)
    state = last.state._replace(z=z, w=w)
    return Run(state, last.k, status, residual, history, proof, well_formed & ~valid)


def _is_well_formed(problem: Problem[Any], z0: Array | None) -> Array:
    finite = jnp.isfinite(problem.q) & jnp.isfinite(problem.scale)
    ordered = (problem.low <= problem.high) & (problem.low < jnp.inf) & (problem.high > -jnp.inf)
    return jnp.all(finite & ordered & (True if z0 is None else jnp.isfinite(z0)))


def _start(method: Method, criterion: Criterion, z0: Array | None) -> State:
    problem = criterion.problem
    if z0 is None:
        return method._start(problem, criterion.origin, None)
    z = problem.project(z0)
    w = problem.affine(z)
    if criterion.limits.relative is not None:
        # If the origin is a solution, the relative tolerance is 0, which iterates need never reach.
        trivial = (criterion.reference == 0) & jnp.any(problem.residual(z, w) != 0)
        z, w = select(trivial, (criterion.origin, criterion.origin_w), (z, w))
    return method._start(problem, z, w)


def _observe(watch: _Watch, criterion: Criterion, it: _Iterate) -> _Watch:
    error, met = it.errors.leading, criterion.met(it.errors)
    had_met = criterion.met(watch.errors)
    better = jnp.where(met == had_met, error < watch.errors.leading, met)
    best = None if watch.best is None else (it.state.z, it.state.w)
    watch = select(better, watch._replace(best=best, errors=it.errors, best_at=it.k), watch)
    halved = error <= watch.milestone / 2
    return watch._replace(
        milestone=jnp.where(halved, error, watch.milestone),
        milestone_at=jnp.where(halved, it.k, watch.milestone_at),
    )


def _rounding_if(needed: Array, criterion: Criterion, z: Vector, w: Vector) -> Rounding:
    """The diagnosis costs a product with A, which a run that goes well does not pay."""
    no = jnp.zeros_like(needed)
    operands = criterion, z, w
    return when(
        needed, lambda c, z, w: c.rounding(join(z), join(w)), operands, Rounding(no, no, no)
    )
