"""A plan as traced code runs it: the compiled stages, and then a callback for the host's."""

import dataclasses
import threading
import weakref
from typing import Any, Self

import jax
import numpy as np

from .._operators import Operator
from .._support.arrays import cast, is_readable, is_staging
from .._support.callback import call_host
from .._support.control import when
from .._support.pytree import STATIC, PyTree
from . import compiled
from .attempt import Job, Shape, is_open
from .criterion import Tolerance
from .host import run_on_host
from .inputs import Data
from .monitor import Monitor
from .plan import Stage
from .solution import Solution

# With their values on the host: a callback that waited for another array might wait for itself.
_analysed: weakref.WeakKeyDictionary[Operator, np.ndarray] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


class Callback(PyTree):
    """The host's stages. A concrete matrix keeps its analysis between calls, in one of two ways.

    A program that the caller stages owns it, as `constant`. Outside `jit` the program is our own,
    and is compiled once for all values: it takes them as `A`, and looks for their operator.
    """

    A: Operator | None
    tolerance: Tolerance
    constant: Operator | None = dataclasses.field(metadata=STATIC)
    stages: tuple[Stage, ...] = dataclasses.field(metadata=STATIC)
    shape: Shape = dataclasses.field(metadata=STATIC)
    budget: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls, A: Operator, tolerance: Tolerance, stages: list[Stage], shape: Shape, budget: int
    ) -> Self:
        if is_readable(A) and is_staging():
            return cls(None, tolerance, A, tuple(stages), shape, budget)
        if is_readable(A):
            values = np.asarray(A.values)
            with _lock:
                _analysed[A] = values
        return cls(A, tolerance, None, tuple(stages), shape, budget)

    def __call__(self, data: Data, earlier: Solution | None) -> Solution:
        # Our own cache of programs must not keep the caller's operator alive.
        return (_cached_call if self.constant is None else _call)(self, data, earlier)


def _call(callback: Callback, data: Data, earlier: Solution | None) -> Solution:
    # The host's function outlives this trace, so it must not hold on to any of its values.
    constant, stages = callback.constant, list(callback.stages)
    shape, budget = callback.shape, callback.budget

    def solve(A: Any, data: Data, tolerance: Tolerance, earlier: Solution | None) -> Solution:
        A = constant or _recognised(A)
        return run_on_host(A, data, stages, tolerance, shape, budget, earlier, Monitor())

    def cross(*operands: Any) -> Solution:
        return call_host(solve, Solution._blank(data.q, shape.history, shape.certifies), *operands)

    operands = callback.A, data, callback.tolerance, earlier
    if earlier is None:
        return cross(*operands)
    return when(is_open(earlier._status, earlier.iterations, budget), cross, operands, earlier)


_cached_call = jax.jit(_call)


def _recognised(A: Operator) -> Operator:
    """A living operator with this pattern and these values, or else A itself."""
    with _lock:
        known = list(_analysed.items())
    alike = ((B, v) for B, v in known if jax.tree.structure(B) == jax.tree.structure(A))
    return next((B for B, v in alike if np.array_equal(cast(v, A.dtype), A.values)), A)


class Program(PyTree):
    """A matrix with its plan, ready for any data. As a pytree it can go through `jit`."""

    jobs: tuple[Job, ...]
    shapes: tuple[Shape, ...] = dataclasses.field(metadata=STATIC)
    callback: Callback | None

    def __call__(self, data: Data) -> Solution:
        solution: Any = None
        for job, shape in zip(self.jobs, self.shapes, strict=True):
            solution = compiled.run_traced(job._replace(data=data), shape, solution)
        return solution if self.callback is None else self.callback(data, solution)
