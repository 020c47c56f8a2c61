"""The compiled executor: a stage as an XLA program."""

import functools
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from .._support.batching import in_chunks
from .._support.control import select, when
from .._support.interrupts import held
from .attempt import Attempt, Job, Shape, is_open
from .loop import Run
from .monitor import Monitor
from .solution import Solution, Status

_SLICE = 0.6  # The seconds of work after which a program returns to Python.
_RATE = 1e9  # The matrix entries that a second is first assumed to get through.


def run_traced(job: Job, shape: Shape, earlier: Solution | None) -> Solution:
    """The whole stage, which runs only if an earlier one has left a problem open."""
    # The barrier keeps XLA from folding a closed-over matrix at compile time, which is slow.
    storage, scale, labels = jax.lax.optimization_barrier((job.storage, job.scale, job.labels))
    return _whole(job._replace(storage=storage, scale=scale, labels=labels), shape, earlier)


@functools.partial(jax.jit, static_argnums=1)
def _whole(job: Job, shape: Shape, earlier: Solution | None) -> Solution:
    def run(job: Job, earlier: Solution | None) -> Solution:
        return _advance(shape, (job, earlier, None, None))[0]

    if earlier is None:
        return run(job, None)
    wanted = is_open(earlier._status, earlier.iterations, job.counts[1])
    return when(wanted, run, (job, earlier), earlier)


def run_eagerly(
    job: Job, shape: Shape, earlier: Solution | None, work: float, chunk: Any, monitor: Monitor
) -> Solution:
    """The stage in slices, so that Ctrl-C, the clock and the progress line get their turn.

    `work` is that of one step, in matrix entries. Most solves end within the first slice, and then
    the program that resumes a run is never compiled.
    """
    steps = min(_SLICE, max(monitor.remaining, 0)) * _RATE / work
    # Where even the longest run is short, the program need not hand back its state.
    brief = job.counts[0] * work < _SLICE * _RATE
    run, until = None, 0
    while True:
        until = min(until + max(int(steps), monitor.remaining > 0), 2**30)
        with held():
            started = time.perf_counter()
            pause = None if brief and monitor.remaining > 0 else np.int32(until)
            solution, resumed = _slice(shape, chunk, job, earlier, run, pause)
            paused = (np.asarray(solution._status) == Status.TIME_LIMIT.value).any()
        monitor.report(solution._figures)
        if not paused or monitor.remaining <= 0:
            return solution
        # A slice that included compiling makes the next one short, but no later one.
        pace = max(steps, 1) / (time.perf_counter() - started)
        run, steps = resumed, min(_SLICE, monitor.remaining) * pace


@functools.partial(jax.jit, static_argnums=(0, 1))
def _slice(
    shape: Shape, chunk: Any, job: Job, earlier: Solution | None, run: Run | None, until: Any
) -> tuple[Solution, Run | None]:
    advance = functools.partial(_advance, shape)
    if job.data.members is None:
        return advance((job, earlier, run, until))
    axes: Any = Job._make([None] * len(job))._replace(data=job.data.batch_axes), 0, 0, None
    return jax.vmap(in_chunks(advance, chunk) if chunk else advance, (axes,))(
        (job, earlier, run, until)
    )


def _advance(
    shape: Shape, arguments: tuple[Job, Solution | None, Run | None, Array | None]
) -> tuple[Solution, Run | None]:
    job, earlier, run, until = arguments
    wanted: Any = (
        True if earlier is None else is_open(earlier._status, earlier.iterations, job.counts[1])
    )
    attempt = Attempt.of(job, shape, earlier, wanted)
    run = attempt.loop.advance(attempt.begin() if run is None else run, until)
    solution = attempt.conclude(run, None if until is None else attempt.loop.is_hopeful(run))
    return solution if earlier is None else select(wanted, solution, earlier), (
        None if until is None else run
    )
