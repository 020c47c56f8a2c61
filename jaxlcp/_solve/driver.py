"""Runs the stages of a plan, each in its executor, and from where the one before left off."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._linear import compiled_storage
from .._operators import Operator, component_labels
from . import compiled
from .attempt import Job, Shape
from .criterion import Tolerance
from .host import is_wanted, run_on_host
from .inputs import Data, in_dtype
from .monitor import Monitor
from .plan import Stage, chunk_size
from .program import Callback, Program
from .solution import Solution

_STEP_OVERHEAD = 2e4  # What starting a step costs, in matrix entries.


class Options(NamedTuple):
    """The static side of a solve. `named` is false if the library chose the stages."""

    max_iterations: int | None = None
    history: bool = False
    named: bool = False


class Drive(NamedTuple):
    """A problem with its plan. The stages for the host, if any, come after the compiled ones."""

    A: Operator
    data: Data
    tolerance: Tolerance
    stages: list[Stage]
    shape: Shape
    budget: int

    @classmethod
    def of(
        cls, A: Operator, data: Data, stages: list[Stage], tolerance: Tolerance, options: Options
    ) -> "Drive":
        budget = options.max_iterations
        if budget is None:
            budget = min(sum(stage.limit for stage in stages), 2**30)
        elif options.named:
            stages = [stage._replace(limit=budget) for stage in stages]
        certifies = not options.named or stages[0].method._certifies
        shape = Shape(True, options.named, budget + 1 if options.history else None, certifies)
        return cls(A, data, tolerance, stages, shape, budget)

    def traced(self) -> Solution:
        return self.program()(self.data)

    def program(self) -> Program:
        """Every stage is compiled, and those for the host become a callback."""
        stages, on_host, callback = self._stages(host=False), self._stages(host=True), None
        if on_host:
            callback = Callback.of(self.A, self.tolerance, on_host, self.shape, self.budget)
        jobs = tuple(self._job(stage)._replace(data=None) for stage in stages)
        return Program(jobs, tuple(map(self._shape, stages)), callback)

    def eager(self, monitor: Monitor) -> Solution:
        """Factorisations for which the device has no room go to the host's leaner solvers."""
        try:
            return self._in_turn(monitor)
        except jax.errors.JaxRuntimeError as error:
            iterates = any(stage.method._stationary for stage in self.stages)
            if iterates or "RESOURCE_EXHAUSTED" not in str(error):
                raise
        stages = [stage._replace(host=True) for stage in self.stages]
        return self._replace(stages=stages)._in_turn(monitor)

    def _in_turn(self, monitor: Monitor) -> Solution:
        """A stage is only compiled, or its matrix analysed, once a problem has needed it."""
        solution, n, members = None, self.A.shape[0], self.data.members
        for stage in self._stages(host=False):
            if solution is not None and not np.any(is_wanted(stage, solution, self.budget)):
                break
            if solution is not None and monitor.remaining <= 0:
                return solution._timed_out()
            work = stage.method._work(n, self.A._entries) * (members or 1) + _STEP_OVERHEAD
            shape = self._shape(stage, timed=monitor.time_limit < np.inf)._replace(checked=True)
            chunk = chunk_size(n) if stage.layout == "dense" else None
            solution = compiled.run_eagerly(self._job(stage), shape, solution, work, chunk, monitor)
            if not np.asarray(solution._status).any():
                return solution
        stages, wanted = self._stages(host=True), np.ones(members or 1, bool)
        if solution is not None:
            wanted = np.any([is_wanted(stage, solution, self.budget) for stage in stages], axis=0)
            if not np.any(wanted):
                return solution
        if members is None:
            return self._on_host(self.A, self.data, self.tolerance, solution, monitor)

        earlier, data, found = jax.device_get(solution), jax.device_get(self.data), []
        for i in range(members):
            one = jax.tree.map(lambda leaf, i=i: leaf[i], earlier)
            if wanted[i]:
                one = self._on_host(self.A, data.member(i), self.tolerance, one, monitor)
            found.append(one)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    def _stages(self, host: bool) -> list[Stage]:
        return [stage for stage in self.stages if stage.host == host]

    def _job(self, stage: Stage) -> Job:
        dtype = self.data.q.dtype
        counts = np.array([stage.limit, self.budget, stage.patience or 2**30], np.int32)
        storage, scale = compiled_storage(self.A, stage.layout, dtype)
        method, labels = in_dtype(stage.method, dtype), component_labels(self.A, host=False)
        return Job(method, storage, scale, labels, self.data, self.tolerance, counts)

    def _shape(self, stage: Stage, timed: bool = False) -> Shape:
        """Keeping the best iterate costs time, so a plain sweep does so only against a clock."""
        return self.shape._replace(patient=timed or stage.patience is not None)

    def _on_host(
        self, A: Operator, data: Data, tolerance: Tolerance, earlier: Any, monitor: Monitor
    ) -> Solution:
        stages = self._stages(host=True)
        return run_on_host(A, data, stages, tolerance, self.shape, self.budget, earlier, monitor)
