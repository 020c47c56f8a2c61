"""The chain of a plan's stages, and its way from the device to the host.

An executor only runs a stage. `program.py` and `callback.py` put this chain inside a JAX program.
"""

import itertools
from collections.abc import Sequence

import jax

from ..._support.arrays import FALSE, TRUE
from ..._support.pytree import stack
from ..._support.stopwatch import Stopwatch
from ..monitor import Monitor
from ..planning.plan import Stage
from ..solution import OPEN, Solution, Status
from .host import HostExecutor
from .pace import paced
from .sliced import NoRoom, SlicedExecutor
from .task import Executor, SoFar, Task
from .unstarted import unstarted


def in_turn(
    executor: Executor, stages: Sequence[Stage], earlier: Solution | None, clock: Stopwatch
) -> Solution | None:
    """Each stage goes on from the last, if that has left it something to do and there is time."""
    last: SoFar | None = earlier
    for stage in stages:
        if last is None:
            last = executor.run(stage, None, TRUE)
            continue
        wanted = executor.wants(stage, last)
        if wanted is FALSE:  # Known at once, outside a program.
            continue
        last = executor.run(stage, last, wanted) if clock.remaining > 0 else last._timed_out()
    return None if last is None else executor.solution(last)


def solve_eagerly(task: Task, monitor: Monitor) -> Solution:
    """Outside JAX's transformations: the compiled stages, and then those for the host."""
    task = paced(task, monitor)
    plan = task.plan
    try:
        solution = in_turn(SlicedExecutor(task, monitor), plan.compiled, None, monitor)
    except NoRoom as error:  # The host has leaner solvers.
        solution = error.earlier
        plan = plan._replace(stages=tuple(stage.on_host() for stage in plan.stages))
        task = task._replace(plan=plan)
    if solution is not None and not plan.is_needed(plan.host_statuses, solution):
        return solution
    if task.data.members is None:
        return solve_on_host(task, solution, monitor)
    earlier, data = jax.device_get((solution, task.data))

    def member(i: int) -> Solution:
        own = jax.tree.map(lambda leaf: leaf[i], earlier)
        return solve_on_host(task._replace(data=data.member(i)), own, monitor)

    return stack(map(member, range(task.data.members)))


def solve_on_host(task: Task, earlier: Solution | None, monitor: Monitor) -> Solution:
    """One problem. Stages that need entries which the operator lacks get an executor anew."""
    stages = task.plan.part(host=True)
    for _, group in itertools.groupby(stages, lambda stage: stage.layout.suits(task.A)):
        try:
            with HostExecutor(task, monitor) as executor:
                earlier = in_turn(executor, list(group), earlier, monitor)
        except MemoryError:  # Not even the matrix could be held.
            return _out_of_memory(task, earlier)
    assert earlier is not None
    return earlier


def _out_of_memory(task: Task, earlier: Solution | None) -> Solution:
    if earlier is None:
        return unstarted(task, Status.OUT_OF_MEMORY)
    return earlier._with_status(Status.OUT_OF_MEMORY) if earlier.status in OPEN else earlier
