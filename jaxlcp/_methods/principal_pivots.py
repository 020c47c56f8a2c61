"""Principal pivoting, for problems so small that a LAPACK call costs more than its arithmetic."""

from typing import ClassVar, NamedTuple

import jax

from .._linear import DenseSystem
from .._operators import dot, gather
from .._support.arrays import TRUE, Array, epsilon, namespace
from .._support.batching import member_by_member
from .._support.control import any_member, when, while_loop
from .direct import DirectState
from .lemke import Lemke, LemkeRestarts, Pivoting
from .problem import Problem

_POSITIVE = 0.6  # As a power of ε: a smaller pivot, in a row of unit norm, may be rounding.
_NEARLY = 0.999  # Far enough from 1 that no rounding can hide the largest violation.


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


class PrincipalPivots(Pivoting, internal=True):
    """Exchanges the most violated pair (zᵢ, wᵢ) until none is left. An iteration is a whole path.

    It takes about one rank-one update for each free entry. It stops at a pivot that is not clearly
    positive, and it can cycle, so it only ever runs ahead of sturdier methods.
    """

    def _step(self, problem: Problem[DenseSystem], state: DirectState, k: Array) -> DirectState:
        return DirectState(*_follow(problem, state.z, state.w))

    def _limit(self, n: int) -> int:
        return 1


class AllPivots(LemkeRestarts, internal=True):
    """`PrincipalPivots`, `Lemke` and `LemkeRestarts` as one method, a whole path to an iteration.

    A program then holds Lemke's pivoting once, and one review for all three.
    """

    _first: ClassVar[int] = 0

    def _advance(
        self, problem: Problem[DenseSystem], state: DirectState, k: Array, limit: Array
    ) -> tuple[DirectState, Array]:
        first = (due := k < limit) & (k == 0)
        z, w = when(any_member(first), lambda: _follow(problem, state.z, state.w, first), state[:2])
        operands, state = (problem, state, k), state._replace(z=z, w=w)
        return member_by_member(due & ~first, self._step, operands, state), k + due.astype(k.dtype)

    def _code_after(self, k: Array) -> Array:
        return namespace(k).where(k > 1, Lemke._code, PrincipalPivots._code)

    def _limit(self, n: int) -> int:
        return 1 + super()._limit(n)


def _follow(
    problem: Problem[DenseSystem], z: Array, w: Array, wanted: Array = TRUE
) -> tuple[Array, Array]:
    xp = problem.xp
    n, eps, weight = len(z), epsilon(z), 1 / problem.scale

    def choose(d: _Dictionary) -> _Dictionary:
        outside = d.basic - problem.project(d.basic)
        violation = xp.abs(xp.where(d.free, outside, problem.residual(d.held, d.basic)))
        # Two plain reductions are vectorised, and so much faster than `argmax`. XLA may round
        # the violations differently in each, so equality would be too much to ask.
        worst = xp.max(violation)
        i = xp.max(xp.where(violation >= _NEARLY * worst, xp.arange(n, dtype=z.dtype), 0))
        return d._replace(next=xp.int32(i), violated=worst)

    def exchange(d: _Dictionary) -> _Dictionary:
        i, here = d.next, xp.arange(n, dtype=xp.int32) == d.next
        row, column = gather(d.table, i), gather(d.table.T, i)
        target = xp.where(d.free, problem.project(d.basic), 0)
        pivot, step = gather(row, i), gather(target - d.basic, i)
        pivot = xp.where(pivot > eps**_POSITIVE, pivot, xp.nan)
        u, v = xp.where(here, 1, column) / pivot, xp.where(here, -1, row)
        basic = xp.where(here, d.held, d.basic) + u * step
        table = d.table
        if isinstance(table, jax.Array):  # With u and v stored first, XLA updates it in place.
            u, v, table = jax.lax.optimization_barrier((u, v, table))
        table = xp.where(here[:, None] | here[None, :], 0, table) - u[:, None] * v[None, :]
        held = xp.where(here, target, d.held)
        return choose(_Dictionary(table, basic, held, d.free ^ here, i, d.violated, d.pivots + 1))

    table, zero = weight[:, None] * problem.A.matrix, xp.int32(0)
    first = choose(_Dictionary(table, weight * w, z, xp.zeros(n, bool), zero, z[0], zero))
    least = xp.where(wanted, eps * first.violated, xp.inf)
    last = while_loop(lambda d: (d.violated > least) & (d.pivots < 10 + 3 * n), exchange, first)
    # The table holds the inverse of the free block, which gives a step of iterative refinement.
    z = xp.where(last.free, last.basic, last.held)
    defect = xp.where(last.free, weight * problem.affine(z), 0)
    z = problem.project(z - xp.where(last.free, dot(last.table, defect), 0))
    return z, problem.affine(z)
