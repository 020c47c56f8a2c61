"""The program for one stage of an eager solve. It can pause, and go on where it did."""

import functools
from typing import NamedTuple

import jax

from ..._linear import Stored
from ..._support.arrays import TRUE, Array
from ..._support.batching import in_chunks
from ..._support.control import select, when
from ..._support.programs import jit
from ..data import Data
from ..loops.shortcut import take_shortcut
from ..loops.stage import Attempt, Outcome, Run
from ..planning.plan import Plan
from ..solution import Solution
from ..stopping.criterion import Criterion, Tolerance


class Slice(NamedTuple):
    """A problem with a plan of one stage. `run` is where it paused, to go on `until` a step."""

    plan: Plan
    stored: Stored
    labels: Array | None
    tolerance: Tolerance
    data: Data
    earlier: Solution | None
    run: Run | None = None
    until: Array | None = None


@functools.partial(jit, static_argnums=0)
def run_slice(chunk: int | None, work: Slice) -> tuple[Solution, Run | None]:
    """A batch goes in chunks of this many members. There is no run to resume without `until`."""
    if work.data.members is None:
        return _advance(work)
    shared = (None,) * len(work)
    axes = Slice._make(shared)._replace(data=work.data.batch_axes, earlier=0, run=0)
    return jax.vmap(in_chunks(_advance, chunk) if chunk else _advance, (axes,))(work)


def _advance(work: Slice) -> tuple[Solution, Run | None]:
    """A chunk of a batch that a stage has nothing to do for is passed over."""
    plan = work.plan
    earlier = work.earlier
    if plan.shortcut is not None:
        return take_shortcut(plan, work.stored, work.labels, work.tolerance, work.data), None
    if earlier is None:
        return _run_stage(work, TRUE)
    wanted = plan.wants(plan.stages[0].after, earlier._status, earlier.iterations)
    if work.until is None:
        return when(wanted, lambda: _run_stage(work, wanted)[0], earlier), None
    solution, run = _run_stage(work, wanted)
    return select(wanted, solution, earlier), run


def _run_stage(work: Slice, wanted: Array) -> tuple[Solution, Run | None]:
    plan, stored, labels, tolerance, data, earlier, run, until = work
    (stage,) = plan.stages
    data = data if earlier is None else data._replace(z0=earlier.z)
    problem, z0 = data.arranged(stored, labels, plan.platform.flow)
    criterion = Criterion.of(problem, tolerance)
    start = Outcome.start(criterion, plan, stage, z0, earlier)
    attempt = Attempt.of(criterion, plan, stage, start, earlier is not None, z0 is None, wanted)
    run, result = attempt.advance(run, until)
    solution = attempt.conclude(result).solution(criterion)
    return solution, None if until is None else run
