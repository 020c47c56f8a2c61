"""One stage of a plan, in either executor: from where the last one left off to a status."""

from typing import Any, NamedTuple, Self

import numpy as np

from ..._methods import Direct, Problem, as_iteration, fits, parameters
from ..._operators import Storage
from ..._support.arrays import Array, int32, namespace
from ..._support.control import select, set_at, when
from ..._support.reductions import maximum
from ..planning.plan import Plan, Stage
from ..solution import OPEN, UNRECORDED, Solution, Status
from ..stopping.criterion import Criterion
from ..stopping.increment import posed
from ..stopping.verdict import CANCELLED, CONVERGED, STALLED
from .direct_loop import DirectLoop
from .iteration_loop import IterationLoop
from .progress import History, Limits, Result

Run = Any
"""The pytree with which a loop goes on after a pause. Only that loop looks into it."""


class Outcome(NamedTuple):
    """A solve so far. The fields are those of a `Solution`, in the criterion's row order."""

    z: Array
    w: Array
    iterations: Array
    status: Array
    method: Array
    safeguarded: Array
    history: Array | None
    certificate: Array | None

    @classmethod
    def start(
        cls,
        criterion: Criterion,
        plan: Plan,
        first: Stage,
        z0: Array | None,
        earlier: Solution | None,
    ) -> Self:
        """At `z0`, which is the z of an `earlier` solution if there is one."""
        problem = criterion.problem
        xp = problem.xp
        z, w = problem.origin, problem.origin_w
        if z0 is not None:
            given_w = problem.affine(given := problem.project(z0))
            # Where the origin is a solution, the tolerance is 0, which iterates need never reach.
            reset = criterion.anchor is not None and criterion.anchor.trivial & (
                problem.components.peaks(problem.residual(given, given_w))[0] > 0
            )
            z, w = xp.where(reset, z, given), xp.where(reset, w, given_w)
        if earlier is not None:
            flags = earlier.iterations, earlier._status, earlier._method, earlier.safeguarded
            proof = None if earlier.certificate is None else problem.A.arrange(earlier.certificate)
            return cls(z, w, *flags, earlier.history, proof)
        history = None if plan.history is None else xp.full(plan.history, UNRECORDED, z.dtype)
        codes = xp.int32(Status.NO_SOLUTION_FOUND), xp.int32(first.method._code)
        proof = xp.zeros_like(z) if plan.certifies else None
        return cls(z, w, xp.int32(0), *codes, xp.asarray(False), history, proof)

    def moved(self, source: Storage, target: Storage) -> Self:
        if target is source:
            return self
        z, w = target.adopt(self.z, source), target.adopt(self.w, source)
        proof = None if self.certificate is None else target.adopt(self.certificate, source)
        return self._replace(z=z, w=w, certificate=proof)

    def _timed_out(self) -> Self:
        """On the host, if there is no time to start the next stage."""
        return self._replace(status=int32(Status.TIME_LIMIT)) if self.status in OPEN else self

    def solution(self, criterion: Criterion) -> Solution:
        z, w, iterations, status, method, safeguarded, history, proof = self
        restore = criterion.problem.A.restore
        residual = criterion.residual(z, w)
        if history is not None:
            history = filled_in(set_at(history, iterations, residual), iterations)
        proof = None if proof is None else restore(proof)
        figures = restore(z), restore(w), residual, iterations, safeguarded, history, proof
        return Solution._of(*figures, status=status, method=method)


class Attempt(NamedTuple):
    """A stage's loop, set up to go on from an `earlier` outcome.

    Attributes:
        problem: The whole one. The loop's may be that for a change of z.
        start: The loop's z and w. They are `cold` if nobody has guessed them.
        later: It is not the first stage.
    """

    loop: IterationLoop | DirectLoop
    problem: Problem[Storage]
    start: tuple[Array, Array]
    cold: bool
    plan: Plan
    stage: Stage
    earlier: Outcome
    later: bool

    @classmethod
    def of(
        cls,
        criterion: Criterion,
        plan: Plan,
        stage: Stage,
        earlier: Outcome,
        later: bool,
        cold: bool,
        wanted: Array | bool = True,
    ) -> Self:
        """It takes no step unless it is `wanted`, and its method fits the matrix."""
        problem = criterion.problem
        xp = problem.xp
        method = parameters.arranged(stage.method, problem.A)
        if not (plan.checked or plan.named):
            wanted &= fits(method, problem.A.diagonal)
        most = xp.where(wanted, xp.minimum(stage.limit, plan.budget - earlier.iterations), 0)
        # What has stalled or converged is only handed on to be improved.
        done = (earlier.status == Status.CONVERGED.value) | (earlier.status == Status.STALLED.value)
        cold = cold and not later
        criterion, z, goal = posed(criterion, method, earlier.z, earlier.w, cold)
        limits = Limits(done.astype(np.int32), most, stage.patience, stage.window, goal)
        if isinstance(method, Direct):
            loop = DirectLoop(method, criterion, limits)
        else:
            loop = IterationLoop(as_iteration(method, problem.constraints), criterion, limits)
        return cls(loop, problem, (z, earlier.w), cold, plan, stage, earlier, later)

    def advance(self, run: Run, until: Array | None = None) -> tuple[Run, Result]:
        """From the start if there is no `run` yet."""
        if run is None:
            residuals = self.earlier.history
            history = None if residuals is None else History(residuals, self.earlier.iterations)
            run = self.loop.begin(*self.start, self.cold, history)
        return self.loop.advance(run, until)

    def conclude(self, result: Result) -> Outcome:
        """A run that is only paused ends with the status for a time limit."""
        method = self.stage.method
        problem = self.problem
        limits = self.loop.limits
        xp = problem.xp
        plan = self.plan
        direct = isinstance(method, Direct)
        z, w, k, history, verdict, paused, diverged, halted, proof = result
        if (centre := self.loop.criterion.centre) is not None:
            z = problem.constraints.unshifted(centre, z)
            w = problem.affine(z)
        # No norm can vouch for this: in a long sum, XLA's min and max may pass over a NaN.
        has_nan = maximum(xp.isnan(z) | xp.isnan(w))
        verdict = xp.where(has_nan, CANCELLED, verdict)
        if direct or limits.patience is not None:  # The next stage must not start from an accident.
            origin = problem.origin, problem.origin_w
            lost = verdict == CANCELLED
            z, w = select(lost, origin, (z, w)) if direct else when(lost, lambda: origin, (z, w))

        iterations = self.earlier.iterations + k
        converged = verdict == CONVERGED
        # That one of the library's own choices ran out or diverged says nothing to the caller.
        ran_out = (k >= limits.most) & ~halted & plan.named
        reasons = {
            Status.CONVERGED: converged,
            Status.INFEASIBLE: proof is not None and (proof != 0).any(),
            Status.TIME_LIMIT: paused,
            Status.STALLED: verdict == STALLED,
            Status.DIVERGED: (diverged | has_nan) & plan.named,
            Status.MAX_ITERATIONS: ran_out | (iterations >= plan.budget),
        }
        status = xp.int32(Status.NO_SOLUTION_FOUND)
        for reason, holds in reversed(reasons.items()):
            status = xp.where(holds, xp.int32(reason), status)
        proof = self.earlier.certificate if proof is None else xp.where(converged, 0, proof)
        flags = status, xp.int32(method._code), xp.asarray(plan.named and self.later)
        return Outcome(z, w, iterations, *flags, history and history.residuals, proof)


def filled_in(history: Array, iterations: Array) -> Array:
    """Pivots between two reviews leave z alone, and so repeat the residual before them."""
    xp = namespace(history)
    steps = xp.arange(len(history), dtype=np.int32)
    recorded = xp.maximum.accumulate(xp.where(history == UNRECORDED, 0, steps))
    return xp.where(steps <= iterations, history[recorded], UNRECORDED)
