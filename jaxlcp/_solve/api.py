"""`solve`."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._constraints import Coulomb
from .._methods import ActiveSet, Lemke, Method
from .._operators import Operator
from .._support.arrays import for_caller, is_readable, namespace, precision
from . import inputs
from .data import Data, Settings
from .derivative.implicit import solve_differentiably
from .dispatch import dispatch
from .explicit_axes import on_auto_axes
from .monitor import Monitor
from .planning.case import Case
from .solution import UNRECORDED, ConvergenceWarning, Solution


def solve(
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
) -> Solution:
    """Find z ≥ 0 with w = Az + q ≥ 0 and zᵀw = 0.

    With bounds: find lower ≤ z ≤ upper with w ≥ 0 where z < upper, and w ≤ 0 where z > lower.
    The call composes with `jit`, `vmap`, `grad` and `scan`. `z` and `w` have implicit derivatives.

    Args:
        A: A square matrix: dense, SciPy sparse, BCOO, BCSR, SciPy's `LinearOperator`, or an
            operator from `prepare` or `matrix_free`.
        q: A vector (n,), or (k, n) for k problems.
        method: Runs exactly as given. With None the library chooses, and falls back as needed.
        lower: A scalar or an array like q. Entries may be -inf.
        upper: Likewise. Entries may be inf.
        friction: A `Coulomb` law for the first rows. Those ignore `lower` and `upper`.
        z0: A warm start, which is clipped to the bounds.
        x0: In place of `z0`, the x⁰ of a modulus method. Any other method starts from |x⁰| + x⁰.
        atol: Stop at ‖min(z, w)‖₂ ≤ atol.
        rtol: Stop once the residual has fallen to this fraction of its value at z = 0, both with
            each row scaled to a unit 1-norm, and unscaled less its rounding. Given both tolerances,
            either is enough. Given neither, rtol is 1e-8 in float64 and 1e-6 in float32, or as near
            to that as rounding allows.
        max_iterations: A limit on the iterations, over all methods tried.
        history: Whether to record the residual after each iteration.
        time_limit: The seconds after which to return the iterate of least residual. A compilation
            or a factorisation that is running ends first. Not for use inside a transformation.
        progress: Whether to show the stage, the iterations and the residual; by default only on a
            terminal, after a second or two. Nothing is shown inside a transformation.
        host_callback: Whether a traced solve and its derivatives may call back to the host, and so
            use all the solvers of an eager call. Such a program cannot be exported or cached.

    Raises:
        ValueError, TypeError: For malformed input. A numerical failure never raises: it shows in
            the solution's status, and outside transformations also as a `ConvergenceWarning`.

    >>> solution = jaxlcp.solve([[2, 1], [1, 2]], [-4, 1])
    >>> solution.z.tolist(), solution.w.tolist(), solution.status
    ([2.0, 0.0], [0.0, 3.0], <Status.CONVERGED: 0>)
    """
    settings = inputs.settings(A, method, atol, rtol, max_iterations, history, host_callback)
    monitor = Monitor(inputs.seconds(time_limit), progress)
    try:
        solution = solve_quietly(A, Data.of(q, lower, upper, z0, x0, friction), settings, monitor)
    finally:
        monitor.close()
    warn("solve", solution, monitor)
    return solution


def warn(name: str, solution: Solution, monitor: Monitor) -> None:
    """For the caller of the public function of this name."""
    if monitor.weakness is not None:
        warnings.warn(f"jaxlcp.{name}: {monitor.weakness}", RuntimeWarning, stacklevel=3)
    if is_readable(solution._status) and solution._has_failures:
        warnings.warn(f"jaxlcp.{name}: {solution.message}", ConvergenceWarning, stacklevel=3)


def solve_quietly(A: Any, data: Data, settings: Settings, monitor: Monitor) -> Solution:
    """`solve` without its warnings."""
    return on_auto_axes(_solve, A, data, settings, monitor)


def _solve(A: Any, data: Data, settings: Settings, monitor: Monitor) -> Solution:
    operator, data, dtype = inputs.check(A, data, settings.method, settings.tolerance)
    with precision(dtype):
        data, settings = inputs.in_dtype((data, settings), dtype)
        operator = operator._beside(data.q)
        case = Case.of(operator, data, settings)
        if operator.shape[0] == 0 or data.members == 0:
            solution = _empty(data, settings)
        elif case.call.traced:
            solution = _traced(operator, data, settings, monitor)
        else:
            solution = dispatch(case, monitor)
            monitor.report(solution._figures, final=True)
        solution = for_reader(solution)
    return for_caller(solution, dtype)


def _traced(A: Operator, data: Data, settings: Settings, monitor: Monitor) -> Solution:
    monitor.enter_program()

    def solve_one(data: Data) -> Solution:
        return solve_differentiably(A, data, settings, monitor)

    data = jax.tree.map(jnp.asarray, data)
    return (solve_one if data.members is None else jax.vmap(solve_one, (data.batch_axes,)))(data)


def for_reader(solution: Solution) -> Solution:
    """With its history cut to its length where that is known, and otherwise padded with NaN."""
    if (history := solution.history) is None:
        return solution
    if is_readable(history, solution.iterations):
        history = np.asarray(history)
        if history.ndim == 1:
            return solution._replace(history=history[: int(solution.iterations) + 1])
    padded = namespace(history).where(history == UNRECORDED, np.nan, history)
    return solution._replace(history=padded)


def _empty(data: Data, settings: Settings) -> Solution:
    method = settings.method
    q = np.zeros(data.q.shape[-1], data.q.dtype)
    certifies = method is None or isinstance(method, Lemke)
    code = (method or ActiveSet)._code
    return Solution._blank(q, 1 if settings.history else None, certifies, code, data.members)
