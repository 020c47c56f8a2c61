"""`solve` and `prepare`."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import cast, for_caller, has_x64, is_readable, precision, working_dtype
from .._methods import Method, Sweep
from .._operators import Operator, as_operator
from .._pytree import is_traced
from . import inputs, plan
from .driver import Options
from .implicit import Arguments, solve_differentiably, solve_directly
from .inputs import Data
from .solution import METHOD_NAMES, ConvergenceWarning, Solution


def solve(
    A: Any,
    q: Any,
    method: Method | None = None,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    z0: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_iterations: int | None = None,
    history: bool = False,
) -> Solution:
    """Find z ≥ 0 with w = Az + q ≥ 0 and zᵀw = 0.

    With bounds: find lower ≤ z ≤ upper with w ≥ 0 where z < upper, and w ≤ 0 where z > lower.
    The call composes with `jit`, `vmap`, `grad` and `scan`. `z` and `w` have implicit derivatives.

    Args:
        A: A square matrix: dense, SciPy sparse, BCOO, BCSR, or an operator from `prepare`.
        q: A vector (n,), or (k, n) for k problems.
        method: Runs exactly as given. With None the library chooses, and falls back as needed.
        lower: A scalar or an array like q. Entries may be -inf.
        upper: Likewise. Entries may be inf.
        z0: A warm start, which is clipped to the bounds.
        atol: Stop at ‖min(z, w)‖₂ ≤ atol.
        rtol: Stop once the residual, with each row scaled to a unit 1-norm, has fallen to this
            fraction of its value at z = 0. Given both, either is enough. Given neither, rtol is
            1e-8 in float64 and 1e-6 in float32, or as near to that as rounding allows.
        max_iterations: A limit on the iterations, over all methods tried.
        history: Whether to record the residual after each iteration.

    Raises:
        ValueError, TypeError: For malformed input. A numerical failure never raises: it shows in
            the solution's status, and outside transformations also as a `ConvergenceWarning`.

    >>> solution = jaxlcp.solve([[2, 1], [1, 2]], [-4, 1])
    >>> solution.z.tolist(), solution.w.tolist(), solution.status
    ([2.0, 0.0], [0.0, 3.0], <Status.CONVERGED: 0>)
    """
    solution = solve_quietly(
        A, Data(q, lower, upper, z0), method, atol, rtol, max_iterations, history
    )
    if is_readable(solution._status) and np.any(np.asarray(solution._status)):
        warnings.warn(f"jaxlcp.solve: {solution.message}", ConvergenceWarning, stacklevel=2)
    return solution


def solve_quietly(
    A: Any,
    data: Data,
    method: Method | None,
    atol: Any,
    rtol: Any,
    max_iterations: int | None = None,
    history: bool = False,
) -> Solution:
    """`solve` without its warning."""
    tolerance = inputs.tolerance(atol, rtol)
    if max_iterations is not None:
        max_iterations = inputs.count(max_iterations, "max_iterations")
    options = Options(max_iterations, bool(history), named=method is not None)
    operator, data, method, dtype = inputs.check(A, data, method, tolerance)
    with precision(dtype):
        data, method, tolerance = inputs.in_dtype((data, method, tolerance), dtype)

        def solve_one(data: Data) -> Solution:
            arguments = operator, data, method, tolerance
            if operator.shape[0] == 0:
                return _empty(options, arguments)
            if not is_traced(arguments):
                return solve_directly(options, arguments)
            typed = operator._replace(values=cast(operator.values, dtype))
            return solve_differentiably(options, (typed, *arguments[1:]))

        batched = any(axis is not None for axis in data.batch_axes)
        solution = (jax.vmap(solve_one, (data.batch_axes,)) if batched else solve_one)(data)
    solution = for_caller(solution, dtype)
    if solution.history is not None and not batched and is_readable(solution):
        solution = solution._replace(
            history=np.asarray(solution.history)[: solution.iterations + 1]
        )
    return solution


def _empty(options: Options, arguments: Arguments) -> Solution:
    _, data, method, _ = arguments
    z, zero = jnp.asarray(data.q), jnp.zeros((), data.q.dtype)
    name = jnp.int32(METHOD_NAMES.index("ActiveSet" if method is None else type(method).__name__))
    history = zero[None] if options.history else None
    return Solution(z, z, zero, jnp.int32(0), jnp.asarray(False), history, None, jnp.int32(0), name)


def prepare(A: Any, method: Method | None = None) -> Operator:
    """Analyse A on the host, once, for the solves to come.

    The operator is accepted wherever A is, with any method; `method` only says which analysis to do
    now rather than at first use. It keeps its own copy of the values.

    >>> A, q = jaxlcp.gallery.obstacle(20)
    >>> op = jaxlcp.prepare(A)
    >>> op
    Operator(n=400, 1920 entries, float64)
    >>> z = jaxlcp.solve(op, q).z
    >>> half = jaxlcp.solve(op.with_values(2 * op.values), q).z
    >>> bool(np.allclose(2 * half, z))
    True
    """
    inputs.require_method(method)
    operator = as_operator(A)
    plan.require_size(operator, method)
    dtype = working_dtype(operator.values, traced=is_traced(operator))
    values = operator.values
    if isinstance(values, np.ndarray):
        values = values.astype(dtype)
        values.setflags(write=False)
    elif dtype == np.float32 or has_x64():
        values = cast(values, dtype)
    operator = operator._replace(values=values)
    diagonal = operator._checked_diagonal()
    if isinstance(method, Sweep):
        method._require_fit(operator.shape[0], diagonal, None, None)
    if operator.shape[0]:
        with precision(dtype):
            jax.block_until_ready(operator._storage(plan.first_layout(operator, method), dtype))
    return operator
