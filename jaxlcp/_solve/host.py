"""The host executor: a stage as a Python loop over NumPy arrays, in float64."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._linear import OneThread, host_storage
from .._methods import INFINITE, NAMES
from .._operators import Operator, component_labels
from .._support.arrays import norm
from .attempt import Attempt, Job, Shape, is_open
from .criterion import RTOL_32, Criterion, Tolerance
from .inputs import Data
from .loop import Run
from .monitor import Monitor
from .plan import Stage
from .solution import OPEN, UNRECORDED, Solution, Status
from .verdict import audit


def run_on_host(
    A: Operator,
    data: Data,
    stages: list[Stage],
    tolerance: Tolerance,
    shape: Shape,
    budget: int,
    earlier: Solution | None,
    monitor: Monitor,
) -> Solution:
    """Those of the stages that one problem needs, with the result in the problem's own dtype."""
    dtype = data.q.dtype
    if dtype == np.float32 and tolerance.is_lenient:  # The data is no better than its rounding.
        tolerance = tolerance._replace(default=RTOL_32)
    data, tolerance, solution = _in_dtype((data, tolerance, earlier), np.float64)
    bounded = _bounded(data)
    # Finding the BLAS takes longer than a tiny solve, and only a large dense one gains by threads.
    n = A.shape[0]
    threaded = n < 90 or (stages[0].layout == "dense" and n > 1000)

    def job(stage: Stage) -> Job:
        counts = np.array([stage.limit, budget, stage.patience or 0], np.int32)
        storage, scale = host_storage(A, stage.layout, bounded)
        method, labels = _in_dtype(stage.method, np.float64), component_labels(A, host=True)
        return Job(method, storage, scale, labels, data, tolerance, counts)

    with np.errstate(all="ignore"), OneThread() as blas:
        claim = (lambda: None) if threaded else blas.claim
        for stage in stages:
            if solution is None or is_wanted(stage, solution, budget):
                if solution is not None and monitor.remaining <= 0:
                    solution = solution._timed_out()
                    break
                try:
                    claim()
                    patient = shape._replace(patient=True)
                    solution = _run(job(stage), patient, solution, monitor, claim)
                except MemoryError:
                    solution = _out_of_memory(A, data, stage, shape, solution)
        assert solution is not None
        if dtype == np.float64:
            return solution
        try:
            return _rounded(A, data, tolerance, solution)
        except MemoryError:
            return _in_dtype(solution._with_status(np.int32(Status.OUT_OF_MEMORY)), dtype)


def is_wanted(stage: Stage, earlier: Solution, budget: int) -> Any:
    """A stage that is `exact` also takes up what stalled, and one that polishes what converged."""
    status, iterations = np.asarray(earlier._status), np.asarray(earlier.iterations)
    stalled = (status == Status.STALLED) & stage.exact
    rough = (status == Status.CONVERGED) & (iterations > 0) & stage.polishes
    return is_open(status, iterations, budget) | (stalled | rough) & (iterations < budget)


def _run(
    job: Job, shape: Shape, earlier: Solution | None, monitor: Monitor, claim: Callable[[], None]
) -> Solution:
    attempt = Attempt.of(job, shape, earlier)
    loop, problem = attempt.loop, attempt.loop.criterion.problem
    improving = earlier is not None and earlier.status in (Status.CONVERGED, Status.STALLED)

    def figures(run: Run) -> tuple[str, int, float]:
        done = int(run.last.k + (0 if earlier is None else earlier.iterations))
        return NAMES[loop.method._code], done, float(norm(problem.residual(*run.last.state[:2])))

    run = attempt.begin(insist=improving)
    while (paused := loop.is_hopeful(run)) and monitor.remaining > 0:
        claim()
        run = loop.advance(run, run.last.k + 1)
        monitor.report(lambda run=run: figures(run))
    solution = attempt.conclude(run, paused)
    if earlier is None or not improving:
        return solution
    if not solution.converged:
        return earlier
    return solution._replace(_method=earlier._method) if earlier.converged else solution


def _out_of_memory(
    A: Operator, data: Data, stage: Stage, shape: Shape, earlier: Solution | None
) -> Solution:
    """What there was before a stage that ran out. A verdict that was only to be improved stands."""
    if earlier is None:
        lower = 0 if data.lower is None else data.lower
        z = np.clip(np.zeros_like(data.q) if data.z0 is None else data.z0, lower, data.upper)
        # A dense matrix is not copied to float64 for this.
        w = (A._on_host() @ z if A.values.ndim == 1 else np.einsum("ij,j", A.values, z)) + data.q
        upper = None if data.upper is None else z - data.upper
        residual = norm(np.clip(w, upper, z - lower))
        earlier = Solution._blank(data.q, shape.history, shape.certifies)._replace(
            z=z, w=w, residual=residual, _method=np.int32(stage.method._code)
        )
        if shape.history is not None:
            earlier = earlier._replace(history=np.r_[residual, [UNRECORDED] * (shape.history - 1)])
    elif earlier.status not in OPEN:
        return earlier
    return earlier._with_status(np.int32(Status.OUT_OF_MEMORY))


def _rounded(A: Operator, data: Data, tolerance: Tolerance, solution: Solution) -> Solution:
    """The solution in float32.

    A tolerance that the caller named has to survive the rounding. And where float32 cannot resolve
    the load, the rounding of A has made it another problem, whose solution is no answer.
    """
    z = np.asarray(solution.z, np.float32)
    storage, scale = host_storage(A, "plain", np.ones(len(z), bool))
    problem, _ = data.arranged(storage, scale, component_labels(A, host=True))
    criterion, w = Criterion.of(problem, tolerance._replace(leeway=1e-3)), problem.affine(z)
    holds = np.isfinite(w.astype(np.float32)).all()
    errors = criterion.errors(z, w)
    holds &= tolerance.is_lenient or criterion.met(errors)
    if not criterion.met_absolutely(errors):
        holds &= audit(criterion, z, w, solved=True, drift=criterion.leeway).resolved
    if solution.converged and not holds:
        solution = solution._with_status(np.int32(Status.STALLED))
    return _in_dtype(solution._replace(z=z, w=w, residual=norm(problem.residual(z, w))), np.float32)


def _bounded(data: Data) -> np.ndarray:
    if data.lower is None:
        return np.ones(len(data.q), bool)
    return np.asarray(data.lower > -INFINITE) | (
        False if data.upper is None else data.upper < INFINITE
    )


def _in_dtype(tree: Any, dtype: Any) -> Any:
    def convert(leaf: Any) -> Any:
        leaf = np.asarray(leaf)
        return (leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf)[()]

    return jax.tree.map(convert, tree)
