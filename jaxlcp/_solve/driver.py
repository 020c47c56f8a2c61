"""Runs the stages of a plan, each from where the one before left off."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import is_readable
from .._control import select, when
from .._methods import Lemke, Method
from .._operators import Operator, Storage
from .criterion import Tolerance
from .inputs import Data, in_dtype
from .loop import run
from .plan import Stage
from .solution import METHOD_NAMES, Solution, Status


class Options(NamedTuple):
    """The static side of a solve. `named` is false if the library chose the stages."""

    max_iterations: int | None = None
    history: bool = False
    named: bool = False


class _Job(NamedTuple):
    method: Method
    storage: Storage
    scale: Array
    data: Data
    tolerance: Tolerance
    counts: np.ndarray  # The stage's limit, the whole solve's, and the stage's patience.


class _Shape(NamedTuple):
    patient: bool
    named: bool
    history: int | None
    certifies: bool


def execute(
    A: Operator, data: Data, stages: list[Stage], tolerance: Tolerance, options: Options
) -> Solution:
    """Outside transformations, a stage is only compiled once a problem has needed it."""
    dtype = data.q.dtype
    if options.named and options.max_iterations is not None:
        stages = [stage._replace(limit=options.max_iterations) for stage in stages]
    budget = options.max_iterations
    budget = sum(stage.limit for stage in stages) if budget is None else budget
    certifies = any(isinstance(stage.method, Lemke) for stage in stages)

    solution = None
    for method, layout, limit, patience in stages:
        if solution is not None and is_readable(solution._status):
            progress = np.asarray(solution._status), np.asarray(solution.iterations)
            if _is_final(*progress, budget):
                break
        counts = np.array([limit, budget, patience or 0], np.int32)
        job = _Job(in_dtype(method, dtype), *A._storage(layout, dtype), data, tolerance, counts)
        history = budget + 1 if options.history else None
        shape = _Shape(patience is not None, options.named, history, certifies)
        solution = _begin(job, shape) if solution is None else _resume(job, shape, solution)
    assert solution is not None
    return solution


def _is_final(status: Any, iterations: Any, budget: Any) -> Any:
    """Whether no other method could, or may, do better."""
    retry = (Status.MAX_ITERATIONS, Status.DIVERGED, Status.NO_SOLUTION_FOUND)
    a, b, c = (status != code.value for code in retry)
    return a & b & c | (iterations >= budget)


@functools.partial(jax.jit, static_argnums=1)
def _begin(job: _Job, shape: _Shape) -> Solution:
    return _attempt(job, shape, None)


@functools.partial(jax.jit, static_argnums=1)
def _resume(job: _Job, shape: _Shape, earlier: Solution) -> Solution:
    needed = ~_is_final(earlier._status, earlier.iterations, job.counts[1])
    return when(needed, lambda job, earlier: _attempt(job, shape, earlier), (job, earlier), earlier)


def _attempt(job: _Job, shape: _Shape, earlier: Solution | None) -> Solution:
    storage, (limit, budget, patience) = job.storage, job.counts
    data, done = job.data, jnp.int32(0)
    if earlier is not None:
        data, done = data._replace(z0=earlier.z), earlier.iterations
        limit = jnp.where(_is_final(earlier._status, done, budget), 0, limit)
    problem, z0 = data.arranged(storage, job.scale)
    blank = None if shape.history is None else jnp.full(shape.history, jnp.nan, problem.q.dtype)
    result = run(
        job.method._arranged(storage),
        problem,
        z0,
        job.tolerance,
        jnp.minimum(limit, budget - done),
        patience if shape.patient else None,
        blank,
    )

    status, iterations, history = result.status, done + result.iterations, result.history
    if earlier is not None and earlier.history is not None and history is not None:
        history = jnp.where(
            jnp.arange(len(history)) < done, earlier.history, jnp.roll(history, done)
        )
    if not shape.named:
        # That one of the library's own choices ran out or diverged says nothing to the caller.
        failed = (status == Status.DIVERGED.value) | (status == Status.MAX_ITERATIONS.value)
        failed |= result.unsuited
        status = jnp.where(failed, Status.NO_SOLUTION_FOUND.value, status)
    out_of_budget = (iterations >= budget) & (status == Status.NO_SOLUTION_FOUND.value)
    status = jnp.where(out_of_budget, Status.MAX_ITERATIONS.value, status)

    z, w = storage.restore(result.state.z), storage.restore(result.state.w)
    invalid = status == Status.INVALID_INPUT.value
    z, w, residual = select(invalid, (jnp.nan,) * 3, (z, w, result.residual))
    proof = result.certificate
    return Solution(
        z=z,
        w=w,
        residual=residual,
        iterations=iterations,
        safeguarded=jnp.asarray(shape.named and earlier is not None),
        history=history,
        certificate=jnp.zeros_like(z) if shape.certifies and proof is None else proof,
        _status=status,
        _method=jnp.int32(METHOD_NAMES.index(type(job.method).__name__)),
    )
