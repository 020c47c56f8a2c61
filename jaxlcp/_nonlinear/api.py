"""`solve_nonlinear`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._constraints import Box
from .._methods import Method
from .._operators import DenseOperator, as_operator
from .._solve import inputs
from .._solve.api import for_reader, warn
from .._solve.data import Settings
from .._solve.monitor import Monitor
from .._solve.solution import Solution
from .._support.arrays import Array, for_caller, is_recorded, precision, working_dtype
from .._support.checks import as_real, require_finite
from .._support.pytree import is_traced
from .derivative import solve_differentiably
from .function import Function, is_number
from .jacobian import Columns
from .newton import Newton
from .problem import Nonlinear


def solve_nonlinear(
    F: Callable[[jax.Array, Any], jax.Array],
    z0: Any,
    args: Any = None,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    sparsity: Any = None,
    method: Method | None = None,
    atol: Any = None,
    rtol: Any = None,
    max_iterations: int | None = None,
    history: bool = False,
    time_limit: float | None = None,
    progress: bool | None = None,
    host_callback: bool = False,
) -> Solution:
    """Find z ≥ 0 with w = F(z, args) ≥ 0 and zᵀw = 0.

    With bounds: find lower ≤ z ≤ upper with w ≥ 0 where z < upper, and w ≤ 0 where z > lower.
    Each Newton step is an LCP, which `solve` solves. The call composes with `jit`, `vmap` and
    `scan`. `z` and `w` have implicit derivatives up to the second, with respect to `args`, the
    bounds, and whatever F closes over.

    Args:
        F: A JAX function that returns z's shape and dtype. It is only called within the bounds.
        z0: The start, a vector (n,). It is clipped to the bounds, and moved if F is not finite.
        args: Any pytree.
        lower: A scalar or a vector. Entries may be -inf.
        upper: Likewise. Entries may be inf.
        sparsity: A matrix with an entry wherever the Jacobian can have one. With None it is dense.
        method: The one for each step's LCP. With None the library chooses.
        atol: Stop at ‖z − clip(z − w, lower, upper)‖₂ ≤ atol.
        rtol: Stop once each row of F is within this fraction of its terms, and z meets it as a
            solution of the tangent LCP. Given both tolerances, either is enough. Given neither,
            rtol is 1e-8 in float64 and 1e-6 in float32, or as near to that as rounding allows.
        max_iterations: A limit on the Newton steps, by default 500.
        history, time_limit, progress, host_callback: As for `solve`.

    Raises:
        ValueError, TypeError: For malformed input, such as a `sparsity` that lacks entries. A
            numerical failure never raises: it shows in the solution's status, and outside
            transformations also as a `ConvergenceWarning`.

    >>> solution = jaxlcp.solve_nonlinear(lambda z, c: z**2 - c, [1, 1], np.array([4.0, -1]))
    >>> solution.z.round(9).tolist(), solution.w.round(9).tolist()
    ([2.0, 0.0], [0.0, 1.0])
    """
    settings = inputs.settings(None, method, atol, rtol, max_iterations, history, host_callback)
    monitor = Monitor(inputs.seconds(time_limit), progress)
    problem, z0, dtype = _checked(F, z0, args, Box(lower, upper), sparsity, settings)
    try:
        with precision(dtype):
            box, z0, settings = inputs.in_dtype((problem.box, z0, settings), dtype)
            solution = for_reader(_solve(problem._replace(box=box), z0, settings, monitor))
    finally:
        monitor.close()
    solution = for_caller(solution, dtype)
    warn("solve_nonlinear", solution, monitor)
    return solution


def _solve(problem: Nonlinear, z0: Array, settings: Settings, monitor: Monitor) -> Solution:
    if not len(z0):
        return Newton.empty(z0, settings)
    if is_recorded(problem, z0, settings):
        monitor.enter_program()
        return solve_differentiably(problem, z0, settings, monitor)
    return Newton(problem, settings, monitor).solve_on_host(z0)


def _checked(
    F: Any, z0: Any, args: Any, box: Box, sparsity: Any, settings: Settings
) -> tuple[Nonlinear, Array, np.dtype]:
    if not callable(F):
        raise TypeError(f"F must be a function of (z, args), not {type(F).__name__}")
    start = as_real(z0, "z0")
    if start.ndim != 1:
        raise ValueError(
            f"z0 must be a vector, but its shape is {start.shape}; flatten it, or for a batch of "
            "problems use jax.vmap"
        )
    require_finite(start, "z0")
    n = len(start)
    for name, bound in ("lower", box.lower), ("upper", box.upper):
        if bound is not None and (shape := as_real(bound, name).shape) not in ((), (n,)):
            raise ValueError(f"{name} must be a scalar or have z0's shape ({n},), not {shape}")
    box = box.checked(n)
    columns = columns_for(sparsity, n)

    # Lists and Python's numbers have no precision of their own, so they follow the arrays.
    numbers = [x for x in jax.tree.leaves(args) if is_number(x) and not jax.typeof(x).weak_type]
    typed = numbers if isinstance(z0, list | tuple) else [start, *numbers]
    dtype = working_dtype(*typed, traced=is_traced(start, args, box, settings))
    with precision(dtype):
        function = Function.of(F, args, n, dtype)
    # Only now is it known whether F closes over traced arrays.
    if is_traced(function) and (capped := working_dtype(*typed, traced=True)) != dtype:
        return Nonlinear(Function.of(F, args, n, capped), box, columns), start, capped
    return Nonlinear(function, box, columns), start, dtype


def columns_for(sparsity: Any, n: int) -> Columns:
    if sparsity is None:
        return Columns.dense(n)
    if np.shape(sparsity) != (n, n):
        raise ValueError(f"sparsity must be a matrix of shape {(n, n)}, not {np.shape(sparsity)}")
    marks = as_operator(sparsity)
    if (isinstance(marks, DenseOperator) and is_traced(marks)) or not marks._has_entries:
        raise TypeError(
            "sparsity has to be analysed on the host, so it must be a matrix that is not traced; "
            "let the jitted function close over it"
        )
    return marks._sparse()._pattern.derive(Columns.sparse)
