"""`explain`. It starts a real solve, and stops that once the plan is made."""

import math
from typing import Any

from .._constraints import Coulomb
from .._methods import Method
from . import inputs
from .api import solve_quietly
from .data import Data
from .monitor import Monitor
from .planning.case import Case
from .planning.description import description
from .planning.planner import Planned


class _Text(str):
    """It shows as it prints, also at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


class _Explained(Exception):
    pass


class _Listener(Monitor):
    def note(self, case: Case, found: Planned) -> None:
        raise _Explained(description(case, found))


def explain(
    A: Any,
    q: Any,
    method: Method | None = None,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    friction: Coulomb | None = None,
    z0: Any = None,
    x0: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_iterations: int | None = None,
    history: bool = False,
    time_limit: float | None = None,
    progress: bool | None = None,
    host_callback: bool = False,
) -> str:
    """What `solve` would run for these arguments, where, and why. Nothing is solved.

    The arguments are checked as `solve` checks them, and the matrix is analysed as far as the
    choice needs. For the plan under `jit` or `vmap`, call it in the function that is transformed.
    The text is meant for people, and its wording may change.

    >>> A, q = jaxlcp.gallery.obstacle(100)
    >>> "Multigrid" in jaxlcp.explain(A, q)
    True
    """
    settings = inputs.settings(A, method, atol, rtol, max_iterations, history, host_callback)
    listener = _Listener(inputs.seconds(time_limit))
    try:
        solve_quietly(A, Data.of(q, lower, upper, z0, x0, friction), settings, listener)
    except _Explained as explained:
        return _Text(explained)
    return _Text("The problem is empty, so nothing would run.")
