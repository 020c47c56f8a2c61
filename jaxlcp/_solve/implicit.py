"""The derivative of a solution, by the implicit function theorem."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import norm, power_of_two
from .._batching import in_chunks
from .._methods import Method, Problem
from .._operators import LU, Operator
from .._pytree import is_traced
from . import plan
from .criterion import Tolerance
from .driver import Options, execute
from .inputs import Data
from .solution import Solution

Arguments = tuple[Operator, Data, Method | None, Tolerance]

_CHUNK_ENTRIES = 2**18


def solve_directly(options: Options, arguments: Arguments) -> Solution:
    A, _, method, _ = arguments
    dense = is_traced(arguments) and plan.first_layout(A, method) == "dense"
    return (_solve_dense if dense else _solve)(options, arguments)


def _solve(options: Options, arguments: Arguments) -> Solution:
    A, data, method, tolerance = arguments
    return execute(A, data, plan.stages(A, method, is_traced(arguments)), tolerance, options)


@functools.partial(jax.jit, static_argnums=0)
def _solve_dense(options: Options, arguments: Arguments) -> Solution:
    n = arguments[0].shape[0]
    members = _CHUNK_ENTRIES // n**2 if n <= plan.TINY else None
    return in_chunks(functools.partial(_solve, options), members)(arguments)


solve_differentiably = jax.custom_jvp(solve_directly, nondiff_argnums=(0,))


@solve_differentiably.defjvp
def _solve_jvp(
    options: Options, primals: tuple[Arguments], tangents: tuple[Arguments]
) -> tuple[Solution, Solution]:
    """Entries at a bound follow it. The free ones keep w = 0: A_FF dz_F = −(dq + dA z + A dz_B)_F.

    The method, the start and the tolerance do not move a solution, and get zero derivatives.
    """
    (A, data, *_), (dA, d_data, *_) = primals[0], tangents[0]
    solution = solve_differentiably(options, *primals)
    z, w = solution.z, solution.w
    storage, scale = A._storage(A._plain_layout, z.dtype)
    at_lower, at_upper = Problem(storage, scale, data.q, data.lower, data.upper).active(z, w)
    if data.upper is not None:  # Between equal bounds, the sign of w tells which one holds z.
        held = at_lower & (data.upper == (0 if data.lower is None else data.lower)) & (w < 0)
        at_lower, at_upper = at_lower & ~held, at_upper | held
    free = ~(at_lower | at_upper)

    # A failed solve's z must not leak into the products: NaN there would reach other members.
    forcing = d_data.q + dA._matvec(jnp.where(solution.converged, z, 0))
    dz = jnp.zeros_like(z)
    for bound, active in ((d_data.lower, at_lower), (d_data.upper, at_upper)):
        dz = dz if bound is None else jnp.where(active, bound, dz)
    moved = forcing if data.lower is None and data.upper is None else forcing + storage.matvec(dz)
    dz -= _solve_free_block(A, free & solution.converged, jnp.where(free, moved, 0))
    dw = jnp.where(free, 0, forcing + storage.matvec(dz))

    poison = jnp.where(solution.converged, 1, jnp.nan).astype(z.dtype)
    tangent = jax.tree.map(_zero_tangent, solution)
    return solution, tangent._replace(z=poison * dz, w=poison * dw)


def _zero_tangent(x: Array) -> Array | np.ndarray:
    return jnp.zeros_like(x) if x.dtype.kind == "f" else np.zeros(x.shape, jax.dtypes.float0)


def _solve_free_block(A: Operator, free: Array, b: Array) -> Array:
    """Solve with the matrix that is A on the free block and the identity elsewhere."""
    storage, _ = A._storage(A._plain_layout, b.dtype)
    constant = jax.lax.stop_gradient(A) if is_traced(A) else A
    solvers = _dense_solvers if plan.starts_dense(A) else _sparse_solvers
    solve, transpose_solve = solvers(constant, free, b.dtype)
    return jax.lax.custom_linear_solve(
        lambda x: jnp.where(free, storage.matvec(jnp.where(free, x, 0)), x),
        b,
        solve=lambda _, b: jnp.where(free, solve(jnp.where(free, b, 0)), b),
        transpose_solve=lambda _, b: jnp.where(free, transpose_solve(jnp.where(free, b, 0)), b),
    )


Solver = Callable[[Array], Array]


def _dense_solvers(A: Operator, free: Array, dtype: np.dtype) -> tuple[Solver, Solver]:
    """One LU factorisation for both directions; NaN if the block is singular to rounding."""
    matrix = A._storage("dense", dtype)[0].matrix  # pyright: ignore[reportAttributeAccessIssue]
    block = jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(len(free), dtype=dtype))
    rows = power_of_two(jnp.max(jnp.abs(block), axis=1))
    block /= rows[:, None]
    columns = power_of_two(jnp.max(jnp.abs(block), axis=0))
    block /= columns[None, :]
    lu = LU.of(block)
    eps = float(jnp.finfo(dtype).eps)
    regular = jnp.min(jnp.abs(jnp.diagonal(lu.factors))) > eps**0.8

    def solve(b: Array, transposed: bool) -> Array:
        b = b / (columns if transposed else rows)
        x = lu.solve_transposed(b) if transposed else lu.solve(b)
        error = norm(jnp.matmul(block.T if transposed else block, x, precision="highest") - b)
        accurate = regular & (error <= eps**0.3 * norm(b))
        return jnp.where(accurate, x / (rows if transposed else columns), jnp.nan)

    return functools.partial(solve, transposed=False), functools.partial(solve, transposed=True)


def _sparse_solvers(A: Operator, free: Array, dtype: np.dtype) -> tuple[Solver, Solver]:
    """The linear system is an LCP of free and fixed entries, so it gets the same loop and check."""
    upper = jnp.where(free, jnp.inf, 0).astype(dtype)
    tolerance = Tolerance(default=np.asarray(1e-9 if dtype == np.float64 else 1e-6, dtype))

    def solve(A: Operator, b: Array) -> Array:
        stages = plan.linear_stages(A, traced=True)
        solution = execute(A, Data(-b, -upper, upper, None), stages, tolerance, Options())
        return jnp.where(solution.converged, solution.z, jnp.nan)

    return lambda b: solve(A, b), lambda b: solve(A._transpose(), b)
