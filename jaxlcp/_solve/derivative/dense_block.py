"""Solves with the free block of a dense matrix, which may be singular."""

import jax.numpy as jnp
import numpy as np

from ..._linear import GeneralisedInverse, Solver
from ..._methods import Problem
from ..._operators import LU, dot
from ..._support.arrays import Array, epsilon, power_of_two
from ..._support.batching import in_chunks
from ..._support.control import when
from ..._support.programs import jit
from ..._support.reductions import maxima, maximum
from ..executors.chunks import lockstep
from ..planning.plan import PIVOTED
from .degenerate import Vertex

# As powers of ε: the least pivot of LU that cannot be a rounded 0, and the largest residual.
_REGULAR, _INACCURATE = 0.6, 0.3


def dense_solvers(
    matrix: Array, problem: Problem, z: Array, w: Array, sound: Array
) -> tuple[Array, Solver, Solver]:
    """The free entries, and solvers for their block and for its transpose.

    They give NaN where there is no solution. LU serves unless the block is singular or has ties.
    """
    rows, columns = _units(abs(matrix))
    matrix = matrix / rows[:, None] / columns[None]
    vertex = Vertex.of(matrix, rows, columns, problem, z, w)
    lu, regular = _factorised(matrix, vertex.free)
    ties = vertex.ties(lu.solve)
    tied = maximum(ties)
    if len(z) > PIVOTED:  # Exchanges are then too slow to be spent on a block that stays regular.
        tied = when(tied, lambda: ~_factorised(matrix, vertex.free | ties)[1], tied)
    doubt = sound & (~regular | tied)
    resolve = in_chunks(_resolved, lockstep(len(z)))
    plain = vertex.free, GeneralisedInverse.blank(matrix)
    free, inverse = when(doubt, lambda: resolve((vertex, ties, regular, doubt)), plain)

    def solve(b: Array, transposed: bool) -> Array:
        def defect(x: Array) -> Array:
            return jnp.where(free, dot(matrix.T if transposed else matrix, x) - b, 0)

        def by_exchanges() -> Array:
            """An explicit inverse leaves a larger residual than LU, unless it is refined."""
            apply = inverse.solve_transposed if transposed else inverse.solve
            x = apply(b)
            return x - apply(defect(x))

        b = b / (columns if transposed else rows)
        x = when(doubt, by_exchanges, lu.solve_transposed(b) if transposed else lu.solve(b))
        error, load = maxima(jnp.where(vertex.free, abs(defect(x)), 0), abs(b))
        solved = error <= epsilon(b) ** _INACCURATE * load
        return jnp.where(solved, x / (rows if transposed else columns), jnp.nan)

    return free, lambda b: solve(b, transposed=False), lambda b: solve(b, transposed=True)


def _units(size: Array) -> tuple[Array, Array]:
    """Of the rows and the columns, in which the largest entry of each is about 1.

    Sums find the columns' units first. A row's largest entry would take on the unit of its column,
    and pivots that are chosen by size would then be poor.
    """
    columns = power_of_two(dot(1 / power_of_two(size.sum(axis=1)), size))
    rows = power_of_two((size / columns[None]).max(axis=1))
    return rows, power_of_two((size / rows[:, None]).max(axis=0))


def _factorised(matrix: Array, free: Array) -> tuple[LU, Array]:
    """The block with the identity around it, and whether it is surely regular."""
    identity = np.eye(len(free), dtype=matrix.dtype)
    lu = LU.of(jnp.where(free[:, None] & free[None, :], matrix, identity))
    return lu, (abs(jnp.diagonal(lu.factors)) > epsilon(matrix) ** _REGULAR).all()


@jit  # Or its constants would be operands, which a batching rule must not find batched.
def _resolved(arguments: tuple[Vertex, Array, Array, Array]) -> tuple[Array, GeneralisedInverse]:
    """The `ties` that LU has found count only if the block is `regular`."""
    vertex, ties, regular, doubt = arguments
    singular = doubt & ~regular

    def by_exchanges() -> Array:
        return vertex.ties(vertex.eliminated(vertex.free & singular).inverse.solve)

    return vertex.inner_block(when(singular, by_exchanges, ties), doubt)
