"""Principal pivoting, for problems so small that a LAPACK call costs more than its arithmetic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._control import while_loop
from .._operators import DenseSystem
from .base import Method, State
from .problem import Problem


class _Dictionary(NamedTuple):
    """Of each pair (zᵢ, wᵢ), one is `basic` and one `held`: d(basic) = table·d(held).

    zᵢ is the basic one where `free`. `next` is the pair that is most `violated`.
    """

    table: Array
    basic: Array
    held: Array
    free: Array
    next: Array
    violated: Array
    pivots: Array


class PrincipalPivots(Method):
    """Exchanges the most violated pair (zᵢ, wᵢ) until none is left. An iteration is a whole path.

    It takes about one rank-one update for each free entry. It stops at a pivot that is not clearly
    positive, and it can cycle, so it only ever runs ahead of sturdier methods.
    """

    def _step(self, problem: Problem[DenseSystem], state: State, k: Array) -> State:
        return State(*_follow(problem, state.z, state.w))

    def _is_spent(self, state: State) -> bool:
        return False

    def _limit(self, n: int) -> int:
        return 1


def _follow(problem: Problem[DenseSystem], z: Array, w: Array) -> tuple[Array, Array]:
    n, eps, weight = len(z), float(jnp.finfo(z.dtype).eps), 1 / problem.scale

    def choose(d: _Dictionary) -> _Dictionary:
        outside = d.basic - problem.project(d.basic)
        violation = jnp.abs(jnp.where(d.free, outside, problem.residual(d.held, d.basic)))
        # Two plain reductions are vectorised, and so much faster than `argmax`.
        worst = jnp.max(violation)
        i = jnp.max(jnp.where(violation == worst, jnp.arange(n, dtype=z.dtype), 0))
        return d._replace(next=jnp.int32(i), violated=worst)

    def exchange(d: _Dictionary) -> _Dictionary:
        i, here = d.next, jnp.arange(n, dtype=jnp.int32) == d.next
        row, column = d.table[i], d.table[:, i]
        pivot = jnp.where(row[i] > eps**0.6, row[i], jnp.nan)
        u, v = jnp.where(here, 1, column) / pivot, jnp.where(here, -1, row)
        target = jnp.where(d.free, problem.project(d.basic), 0)
        basic = jnp.where(here, d.held, d.basic) + u * (target - d.basic)[i]
        # With u and v stored first, the table is updated in place.
        u, v, table = jax.lax.optimization_barrier((u, v, d.table))
        table = jnp.where(here[:, None] | here[None, :], 0, table) - u[:, None] * v[None, :]
        held = jnp.where(here, target, d.held)
        return choose(_Dictionary(table, basic, held, d.free ^ here, i, d.violated, d.pivots + 1))

    table, zero = weight[:, None] * problem.A.matrix, jnp.int32(0)
    first = choose(_Dictionary(table, weight * w, z, jnp.zeros(n, bool), zero, z[0], zero))
    last = while_loop(
        lambda d: (d.violated > eps * first.violated) & (d.pivots < 10 + 3 * n), exchange, first
    )
    # The table holds the inverse of the free block, which gives a step of iterative refinement.
    z = jnp.where(last.free, last.basic, last.held)
    defect = jnp.where(last.free, weight * problem.affine(z), 0)
    z = problem.project(z - jnp.where(last.free, DenseSystem.of(last.table).matvec(defect), 0))
    return z, problem.affine(z)
