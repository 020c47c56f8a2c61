"""A solve inside a transformation: one program with all compiled stages, and then any callback."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._linear import DenseLayout, MultilevelLayout, Stored
from ..._operators import Operator
from ..._support.arrays import Array, is_staging
from ..._support.programs import jit
from ..._support.pytree import is_traced
from ..._support.stopwatch import Stopwatch
from ..data import Data
from ..loops.shortcut import take_shortcut
from ..planning.plan import Plan
from ..planning.traits import Traits
from ..solution import Solution
from ..stopping.criterion import Tolerance
from .callback import call_back
from .chunks import own_entries, retried, within_cache
from .driver import in_turn
from .staged import StagedExecutor
from .task import Task


def solve_traced(task: Task) -> Solution:
    """What only the stages need is built in their branch, which a shortcut seldom leaves to run.

    Outside `jit`, as under a bare `vmap`, such a branch would be compiled anew at every call.
    """
    A, data, tolerance, plan = task

    def run(traced: Operator | None, data: Data, tolerance: Tolerance, part: Plan) -> Solution:
        if isinstance((part.shortcut or part.stages[0]).layout, DenseLayout):
            return _dense(traced or A, data, tolerance, part)
        return Program.of(traced or A, tolerance, part, data.q.dtype)(data)

    solution = None
    compiled = plan._replace(stages=plan.part(host=False), hand_over=())
    given = A if is_traced(A) else None, data, tolerance  # As an operand A would lose its analysis.
    if compiled.shortcut and compiled.stages and is_staging():
        solution = run(*given, compiled._replace(stages=()))
        stages = compiled._replace(shortcut=None)
        solution = _after_shortcut(stages, solution, run, *given, stages)
    elif compiled.shortcut or compiled.stages:
        solution = run(*given, compiled)
    return call_back(task, solution)


@jit
def _dense(A: Operator, data: Data, tolerance: Tolerance, plan: Plan) -> Solution:
    """A batch goes in chunks, whose storages are built where they stay in the cache."""
    solve = within_cache(_dense_member, plan.shortcut or plan.stages[0], A.shape[0])
    return solve(*jax.tree.map(jnp.asarray, (A, data, tolerance, plan)))


@jit
def _dense_member(A: Operator, data: Data, tolerance: Tolerance, plan: Plan) -> Solution:
    return Program.of(A, tolerance, plan, data.q.dtype)(data)


class Program(NamedTuple):
    """A matrix with its plan, ready for any data.

    Attributes:
        storages: One for each layout of the compiled stages, in the order of their first use.
        for_shortcut: That of the shortcut, if there is one.
        A: The matrix itself, if there are stages for the host.
    """

    plan: Plan
    tolerance: Tolerance
    storages: tuple[Stored, ...]
    for_shortcut: Stored | None
    labels: Array | None
    A: Operator | None

    @classmethod
    def of(cls, A: Operator, tolerance: Tolerance, plan: Plan, dtype: np.dtype) -> Self:
        layouts = plan.layouts
        multilevel = any(isinstance(layout, MultilevelLayout) for layout in layouts)
        held = Traits(A).with_levels() if multilevel and not plan.named else A
        hold = functools.cache(lambda layout: layout.compiled(held, dtype))
        storages = tuple(map(hold, layouts))
        first = plan.shortcut and hold(plan.shortcut.layout)
        labels = A._component_labels(host=False) if layouts or plan.shortcut else None
        return cls(plan, tolerance, storages, first, labels, A if plan.part(host=True) else None)

    def __call__(self, data: Data) -> Solution:
        solution = _on_device(self._replace(A=None), data)
        if self.A is None:
            return solution
        return call_back(Task(self.A, data, self.tolerance, self.plan), solution)


@jit
def _on_device(program: Program, data: Data) -> Solution | None:
    # The barrier keeps XLA from folding a closed-over matrix, which is slow.
    held = jax.lax.optimization_barrier((program.storages, program.for_shortcut, program.labels))
    storages, first, labels = held
    stages = program._replace(storages=storages, for_shortcut=None, labels=labels)
    if first is None:
        return _compiled(stages, data) if storages else None
    only = program.plan._replace(stages=())
    solution = take_shortcut(only, first, labels, program.tolerance, data)
    if not storages:
        return solution
    return _after_shortcut(program.plan, solution, _compiled, stages, data)


def _after_shortcut(
    plan: Plan, solution: Solution, stages: Callable[..., Solution], *operands: object
) -> Solution:
    entries = own_entries(plan.stages[0], len(solution.z))
    return retried(plan.platform, entries, ~solution.converged, stages, operands, solution)


@jit
def _compiled(program: Program, data: Data) -> Solution:
    """Each stage after the first is a branch, which runs only if it is wanted."""
    plan = program.plan._replace(stages=program.plan.part(host=False))
    executor = StagedExecutor.of(plan, program.storages, program.labels, program.tolerance, data)
    solution = in_turn(executor, plan.stages, None, Stopwatch())
    assert solution is not None
    return solution
