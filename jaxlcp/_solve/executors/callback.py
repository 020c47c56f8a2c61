"""The host's stages inside a program."""

import collections
import functools
import threading
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from ..._constraints import as_box
from ..._operators import Operator
from ..._support.callback import call_host
from ..._support.control import when
from ..._support.programs import jit
from ..data import Data, Settings
from ..monitor import Monitor
from ..planning.plan import Aim, Plan
from ..planning.planner import plan_for
from ..planning.traits import Traits
from ..solution import Solution
from ..stopping.criterion import Tolerance
from .host import solve_on_host

_PATTERNS = 4  # Those whose last matrices are remembered. Their analyses can hold factors.
_lock = threading.Lock()


def call_back(
    A: Operator | None, data: Data, tolerance: Tolerance, plan: Plan, earlier: Solution | None
) -> Solution:
    """The solution after any stages for the host. The program only crosses if a member needs it."""
    if A is None or not plan.part(host=True):
        assert earlier is not None
        return earlier
    A = A._cast(data.q.dtype)
    return _call_back(A, data, tolerance, plan._replace(stages=plan.part(host=True)), earlier)


@jit
def _call_back(
    A: Operator, data: Data, tolerance: Tolerance, plan: Plan, earlier: Solution | None
) -> Solution:
    valid = data.is_well_formed() & jnp.isfinite(jax.lax.optimization_barrier(A.values)).all()
    if earlier is None:
        blank = Solution._blank(data.q, plan.history, plan.certifies, plan.stages[0].method._code)
        wanted, otherwise = valid, blank._invalid_unless(valid)
    else:
        earlier = earlier._invalid_unless(valid)  # A shortcut only fails on such input.
        wants = (plan.wants(stage, earlier._status, earlier.iterations) for stage in plan.stages)
        wanted, otherwise = functools.reduce(jnp.logical_or, wants), earlier
        # Only an undecided solution gains by a polish: without one its derivative is in doubt.
        undecided = as_box(data.constraints).is_undecided(earlier.z, earlier.w)
        wanted &= ~earlier.converged | undecided
    arguments = A, data, tolerance, plan, earlier
    return when(wanted, lambda: call_host(_solve, wanted, otherwise, arguments), otherwise)


def _solve(
    A: Operator, data: Data, tolerance: Tolerance, plan: Plan, earlier: Solution | None
) -> Solution:
    A = _remembered(A)
    if plan.deferred:
        chosen = plan_for(Traits(A), data, Settings(tolerance=tolerance), Aim.SOONEST)
        plan = plan._replace(stages=chosen.stages)
    return solve_on_host(A, data, tolerance, plan, earlier, Monitor())


def _remembered(A: Operator) -> Operator:
    """An equal operator from a recent call, with its analysis; or else A, which is kept."""
    with _lock:
        recent = _recent(jax.tree.structure(A), A.shape)
        for known in recent:
            if np.array_equal(known.values, A.values):
                return known
        recent.append(A)
    return A


@functools.lru_cache(_PATTERNS)
def _recent(*pattern: Hashable) -> collections.deque[Operator]:
    return collections.deque(maxlen=2)  # A matrix and its transpose.
