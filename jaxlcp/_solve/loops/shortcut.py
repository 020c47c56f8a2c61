"""The shortcut of a plan: one run of a lean method, whose last point gets the usual verdict."""

import jax.numpy as jnp
import numpy as np

from ..._linear import Stored
from ..._methods import Shortcut, Trial
from ..._support.arrays import FALSE, TRUE, Array
from ..._support.control import select, set_at
from ..._support.programs import jit
from ..._support.reductions import every
from ..data import Data
from ..planning.plan import Plan
from ..solution import UNRECORDED, Solution, Status
from ..stopping.criterion import Criterion, Tolerance
from ..stopping.increment import AT_REST, is_coarse
from ..stopping.verdict import CONVERGED, Evidence, judge
from .stage import filled_in


@jit
def take_shortcut(
    plan: Plan, stored: Stored, labels: Array | None, tolerance: Tolerance, data: Data
) -> Solution:
    """The solution; or else the start, as if nothing had been tried."""
    stage = plan.shortcut
    cold = data.z0 is None
    assert stage is not None and isinstance(stage.method, Shortcut)
    problem, z0 = data.arranged(stored, labels, plan.platform.flow)
    criterion = Criterion.of(problem, tolerance)
    problem = criterion.problem
    anchor = criterion.anchored()
    z = problem.origin
    w = problem.origin_w
    limit = jnp.minimum(stage.limit, plan.budget)
    if z0 is not None:  # Where the anchor is a solution, no other would pass.
        z = jnp.where(anchor.solves, anchor.z, problem.project(z0))
        w = problem.affine(z)
        share = AT_REST if is_coarse(criterion) else 1
        limit = jnp.where(criterion.met(criterion.whole_errors(z, w), share), 0, limit)
    history = None
    if plan.history is not None:
        history = set_at(jnp.full(plan.history, UNRECORDED, z.dtype), 0, criterion.residual(z, w))

    start = Trial(z, w, jnp.int32(0), history)
    size = jnp.where(anchor.solves, 0, anchor.reference)
    trial = stage.method._run(problem, start, cold, size, limit)
    sound = jnp.isfinite(trial.w) & (plan.checked or data.sound_rows(problem.scale))
    evidence = Evidence(criterion.whole_errors(trial.z, trial.w), exhausted=TRUE, solved=TRUE)
    passed = every(sound) & (judge(criterion, trial.z, trial.w, evidence)[0] == CONVERGED)
    z, w, iterations, history = select(passed, trial, start)

    residual = criterion.residual(z, w)
    if history is not None:
        history = filled_in(set_at(history, iterations, residual), iterations)
    status = jnp.where(passed, np.int32(Status.CONVERGED), np.int32(Status.NO_SOLUTION_FOUND))
    proof = jnp.zeros_like(z) if plan.certifies else None
    figures = z, w, residual, iterations, jnp.asarray(FALSE), history, proof
    return Solution._of(*figures, status=status, method=jnp.int32(stage.method._code))
