"""Solves with the free block of a dense matrix, which may be singular."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np

from ..._linear import GeneralisedInverse, Solver
from ..._methods import Problem
from ..._operators import LU, dot
from ..._support.arrays import Array, epsilon, power_of_two
from ..._support.batching import in_chunks, matrix_by_matrix
from ..._support.control import when
from ..._support.programs import jit
from ..._support.reductions import maxima, maximum
from ..executors.chunks import lockstep
from ..planning.plan import PIVOTED
from .degenerate import Vertex

T = TypeVar("T")

# As powers of ε: the least pivot of LU that cannot be a rounded 0, and the largest residual.
_REGULAR, _INACCURATE = 0.6, 0.3


class _Block(NamedTuple):
    """The inverse of the block of the `free` entries.

    `table` holds its LU factors, or if those were in `doubt`, what exchanges have made of it.
    """

    table: Array
    permutation: Array
    row_of: Array
    free: Array
    doubt: Array

    @classmethod
    def of(cls, vertex: Vertex, sound: Array) -> Self:
        n = len(vertex.free)
        lu, regular = _factorised(vertex.matrix, vertex.free)
        ties = vertex.ties(lu.solve)
        tied = maximum(ties)
        if n > PIVOTED:  # Exchanges are then too slow to be spent on a block that stays regular.
            tied = when(tied, lambda: ~_factorised(vertex.matrix, vertex.free | ties)[1], tied)
        doubt = sound & (~regular | tied)
        resolve = in_chunks(_resolved, lockstep(n))
        plain = vertex.free, GeneralisedInverse.blank(lu.factors)
        free, inverse = when(doubt, lambda: resolve((vertex, ties, regular, doubt)), plain)
        return cls(inverse.table, lu.permutation, inverse.row_of, free, doubt)

    def solve(self, b: Array, transposed: bool) -> Array:
        lu = LU(self.table, self.permutation)
        return lu.solve_transposed(b) if transposed else lu.solve(b)


class _Factors(NamedTuple):
    """A block of A divided by `rows` and `columns`. A solve has to balance the `loaded` rows."""

    block: _Block
    rows: Array
    columns: Array
    loaded: Array


def dense_solvers(
    matrix: Array, problem: Problem, z: Array, w: Array, sound: Array
) -> tuple[Array, Solver, Solver]:
    """The free entries, and solvers for their block and for its transpose.

    They give NaN where there is no solution. LU serves unless the block is singular or has ties.
    """
    vectors = problem._replace(A=None, scale=None)
    factors = _in_cache(_factors, len(z))(matrix, vectors, z, w, sound)
    forward, backward = (
        functools.partial(_in_cache(functools.partial(_solved, flag), len(z)), matrix, factors)
        for flag in (False, True)
    )
    return factors.block.free, forward, backward


def _in_cache(function: Callable[..., T], n: int) -> Callable[..., T]:
    """A batch of large matrices would leave the cache between any two passes over it."""
    return matrix_by_matrix(function) if n > PIVOTED else function


def _factors(matrix: Array, problem: Problem, z: Array, w: Array, sound: Array) -> _Factors:
    rows, columns = _units(size := abs(matrix))
    problem = problem._replace(scale=size.sum(axis=1))
    vertex = Vertex.of(matrix / rows[:, None] / columns[None], rows, columns, problem, z, w)
    return _Factors(_in_cache(_Block.of, len(z))(vertex, sound), rows, columns, vertex.free)


def _solved(transposed: bool, matrix: Array, factors: _Factors, b: Array) -> Array:
    block, rows, columns, loaded = factors
    if transposed:
        rows, columns = columns, rows
    b = b / rows

    def defect(x: Array) -> Array:
        product = dot(x / columns, matrix) if transposed else dot(matrix, x / columns)
        return jnp.where(block.free, product / rows - b, 0)

    def by_exchanges() -> Array:
        """An explicit inverse leaves a larger residual than LU, unless it is refined."""
        inverse = GeneralisedInverse(block.table, block.row_of)
        apply = inverse.solve_transposed if transposed else inverse.solve
        x = apply(b)
        return x - apply(defect(x))

    by_factors = _in_cache(functools.partial(_Block.solve, transposed=transposed), len(b))
    x = when(block.doubt, by_exchanges, by_factors(block, b))
    error, load = maxima(jnp.where(loaded, abs(defect(x)), 0), abs(b))
    return jnp.where(error <= epsilon(b) ** _INACCURATE * load, x / columns, jnp.nan)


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
