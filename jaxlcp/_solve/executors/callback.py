"""The host's stages inside a program."""

import collections
import functools
import threading
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from ..._operators import Operator
from ..._support.callback import call_host
from ..._support.control import when
from ..._support.programs import jit
from ..data import Settings
from ..monitor import Monitor
from ..planning.case import ONCE, Case
from ..planning.planner import planned
from ..solution import Solution
from .driver import solve_on_host
from .task import Task

_PATTERNS = 4  # Those whose last matrices are remembered. Their analyses can hold factors.
_lock = threading.Lock()


def call_back(task: Task, earlier: Solution | None) -> Solution:
    """The solution after any stages for the host. The program only crosses if a member needs it."""
    A, data, tolerance, plan = task
    if not plan.host_statuses:
        assert earlier is not None
        return earlier
    rest = plan._replace(stages=plan.part(host=True), shortcut=None)
    return _call_back(Task(A._cast(data.q.dtype), data, tolerance, rest), earlier)


@jit
def _call_back(task: Task, earlier: Solution | None) -> Solution:
    A, data, _, plan = task
    valid = data.is_well_formed() & jnp.isfinite(jax.lax.optimization_barrier(A.values)).all()
    if earlier is None:
        blank = Solution._blank(data.q, plan.history, plan.certifies, plan.first_code)
        wanted = valid
        otherwise = blank._invalid_unless(valid)
    else:
        otherwise = earlier = earlier._invalid_unless(valid)  # A shortcut only fails on such input.
        wanted = plan.wants(plan.host_statuses, earlier._status, earlier.iterations)
        # Only an undecided solution gains by a polish: without one its derivative is in doubt.
        undecided = data.constraints.is_undecided(earlier.z, earlier.w)
        wanted &= ~earlier.converged | undecided
    return when(wanted, lambda: call_host(_solve, wanted, otherwise, (task, earlier)), otherwise)


def _solve(task: Task, earlier: Solution | None) -> Solution:
    A, data, tolerance, plan = task
    A = _remembered(A)
    if plan.hand_over:
        chosen = planned(Case.of(A, data, Settings(tolerance=tolerance), ONCE)).plan
        plan = plan._replace(stages=chosen.stages)
    return solve_on_host(Task(A, data, tolerance, plan), earlier, Monitor())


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
