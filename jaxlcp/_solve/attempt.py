"""One stage of a plan, in either executor: from the caller's data to a `Solution`."""

import functools
import operator
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from .._methods import Method, Problem, State
from .._operators import Storage, join
from .._support.arrays import namespace, norm
from .._support.control import select, set_at, when
from .criterion import Criterion, Tolerance
from .infeasibility import certificate
from .inputs import Data
from .loop import Best, Loop, Run
from .solution import OPEN, UNRECORDED, Solution, Status
from .verdict import Provenance, judge


class Job(NamedTuple):
    """A stage's arrays. `counts` holds its limit, that of the whole solve, and its patience."""

    method: Method
    storage: Storage
    scale: Array
    labels: Array | None
    data: Data
    tolerance: Tolerance
    counts: np.ndarray


class Shape(NamedTuple):
    """A stage's static side. `named` is false if the library chose the stages.

    `checked` says that the host has read the input, so that the program need not check it again.
    """

    patient: bool
    named: bool
    history: int | None
    certifies: bool
    checked: bool = False


def is_open(status: Any, iterations: Any, budget: Any) -> Any:
    """Whether another method could, and may, do better."""
    matches = (status == code.value for code in OPEN)
    return functools.reduce(operator.or_, matches) & (iterations < budget)


class Attempt(NamedTuple):
    """A stage's loop, set up to go on from where an `earlier` one left off."""

    loop: Loop
    job: Job
    shape: Shape
    earlier: Solution | None
    z0: Array | None
    well_formed: Array
    valid: Array

    @classmethod
    def of(cls, job: Job, shape: Shape, earlier: Solution | None, wanted: Any = True) -> Self:
        limit, budget, patience = job.counts
        data = job.data if earlier is None else job.data._replace(z0=earlier.z)
        problem, z0 = data.arranged(job.storage, job.scale, job.labels)
        method, xp = job.method._arranged(job.storage), problem.xp
        well_formed = valid = xp.asarray(True)
        if not shape.checked:
            well_formed = _is_well_formed(problem, z0)
            valid = well_formed & method._admits(problem)
        limit = xp.minimum(limit, budget - (0 if earlier is None else earlier.iterations))
        criterion = Criterion.of(problem, job.tolerance)
        limit, patience = xp.where(valid & wanted, limit, 0), patience if shape.patient else None
        return cls(
            Loop(method, criterion, limit, patience), job, shape, earlier, z0, well_formed, valid
        )

    def begin(self, insist: bool = False) -> Run:
        problem, length = self.loop.criterion.problem, self.shape.history
        blank = None if length is None else problem.xp.full(length, UNRECORDED, problem.q.dtype)
        return self.loop.begin(self.z0, blank, insist)

    def conclude(self, run: Run, paused: Array | None = None) -> Solution:
        """A run that is only `paused` ends with the status for a time limit."""
        method, criterion, limit, _ = self.loop
        problem, xp, last = criterion.problem, criterion.problem.xp, run.last
        best = self._finished(run, paused)
        z, w = map(join, last.state[:2] if best.point is None else best.point)
        errors = run.errors if best.point is None else best.errors
        spent = run.stalled | method._is_spent(last.state)
        provenance = Provenance(not method._stationary, last.k > 0, spent, best.exact)
        found = judge(criterion, z, w, errors, provenance)
        if best.point is not None:  # The next method must not start from an accident.
            z, w = select(found.swamped, (criterion.origin, criterion.origin_w), (z, w))

        no = xp.asarray(False)
        proof, infeasible = xp.zeros_like(z) if self.shape.certifies else None, no
        if (ray := method._ray(problem, last.state)) is not None:
            proof, infeasible = certificate(problem, ray)
            proof = xp.where(infeasible & self.valid & ~found.converged, proof, 0)
        iterations = last.k + (0 if self.earlier is None else self.earlier.iterations)
        ran_out = (last.k >= limit) & ~last.state.halted
        # That one of the library's own choices ran out or diverged says nothing to the caller.
        named = self.shape.named
        verdicts = {
            Status.INVALID_INPUT: ~(self.valid if named else self.well_formed),
            Status.CONVERGED: found.converged & self.valid,
            Status.INFEASIBLE: infeasible,
            Status.TIME_LIMIT: no if paused is None else paused,
            Status.STALLED: found.stalled & self.valid,
            Status.DIVERGED: ~(last.errors.leading <= run.ceiling) & named,
            Status.MAX_ITERATIONS: ran_out & named | (iterations >= self.job.counts[1]),
        }
        status = xp.int32(Status.NO_SOLUTION_FOUND)
        for verdict, holds in reversed(verdicts.items()):
            status = xp.where(holds, xp.int32(verdict), status)

        residual = errors.absolute
        if residual is None or best.point is not None:
            residual = norm(problem.residual(z, w))
        history = self._history(run, residual)
        z, w = self.job.storage.restore(z), self.job.storage.restore(w)
        spoilt = xp.where(verdicts[Status.INVALID_INPUT], np.nan, xp.ones_like(residual))
        return Solution(
            z=spoilt * z,
            w=spoilt * w,
            residual=spoilt * residual,
            iterations=iterations,
            safeguarded=xp.asarray(named and self.earlier is not None),
            history=history,
            certificate=proof,
            converged=status == Status.CONVERGED.value,
            _status=status,
            _method=xp.int32(method._code),
        )

    def _finished(self, run: Run, paused: Array | None) -> Best:
        """The best iterate, with the method's last candidate among those compared."""
        if type(self.loop.method)._finish is Method._finish:
            return run.best

        def finish(loop: Loop, state: State, best: Best, k: Array) -> Best:
            final: Any = loop.method._finish(loop.criterion.problem, state)
            return loop.observe(best, final, loop.both_errors(final), k)

        k = run.last.k
        due = (
            (self.loop.limit > 0) & ~(run.passed & (k == 0)) & (True if paused is None else ~paused)
        )
        return when(due, finish, (self.loop, run.last.state, run.best, k), run.best)

    def _history(self, run: Run, residual: Array) -> Array | None:
        if run.last.history is None:
            return None
        history, xp = set_at(run.last.history, run.last.k, residual), namespace(residual)
        if self.earlier is None or self.earlier.history is None:
            return history
        done, steps = self.earlier.iterations, xp.arange(len(history), dtype=xp.int32)
        return xp.where(steps < done, self.earlier.history, xp.roll(history, done))


def _is_well_formed(problem: Problem[Any], z0: Array | None) -> Array:
    xp = problem.xp
    finite = xp.isfinite(problem.q) & xp.isfinite(problem.scale)
    ordered = (problem.low <= problem.high) & (problem.low < np.inf) & (problem.high > -np.inf)
    return (finite & ordered & (True if z0 is None else xp.isfinite(z0))).all()
