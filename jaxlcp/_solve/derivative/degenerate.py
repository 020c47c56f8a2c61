"""Which entries of a dense problem's solution count as free, where that solution is not unique.

Redundant contacts and friction have many solutions z with the same velocities. One that pivoting
finds leaves contacts unloaded that could bear a share, and that do as soon as anything is moved.
The derivative is that of a solution further inside the set, which a null vector of the block leads
to. So an entry changes sides only if a null vector moves it, and in a definite problem none does.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..._constraints import Box
from ..._linear import DenseSystem, Elimination, GeneralisedInverse, Solver, noise_level, term_sizes
from ..._methods import Dictionary, Problem, Ranges, newton_step, uneven
from ..._operators import Components, dot
from ..._support.arrays import FALSE, TRUE, Array, epsilon, int32
from ..._support.control import any_member, as_batched, when, while_loop
from ..._support.flow import Flow
from ..._support.pseudo_random import pseudo_random
from ..planning.plan import PIVOTED
from ..stopping.criterion import default_leeway, default_rtol

_PROBES = 3  # Random errors to follow. All would have to be twenty times too small to miss a tie.
# As a power of ε: far below the matrix. With friction its square is a pivot too, and so has to lie
# above the noise.
_SHIFT = 0.4
# As a power of ε, the weight of a joined entry's row and column in the choice of a pivot. A pivot
# that is preferred to one of theirs then costs at most half the digits.
_JOINED = 0.25
_NEWTON_STEPS = 30  # Active-set steps end within a dozen, unless they cycle.


class Vertex(NamedTuple):
    """A solution, in the units of an equilibrated `matrix`.

    Attributes:
        side: 1 or −1, for the way off the nearer bound; 0 between equal bounds.
        gap: The distance to that bound.
        rounding: What each w is uncertain by, if z is taken for exact.
        reach: The size of the terms of each w, which the stopping rule's limits are shares of.
    """

    matrix: Array
    w: Array
    free: Array
    side: Array
    gap: Array
    rounding: Array
    reach: Array
    flow: Flow

    @classmethod
    def of(
        cls, matrix: Array, rows: Array, columns: Array, problem: Problem, z: Array, w: Array
    ) -> Self:
        """`matrix` is A divided by `rows` and `columns`. A tie at a bound counts as held."""
        below = z - problem.low
        above = problem.high - z
        sizes = term_sizes(matrix)
        side = jnp.where(problem.low < problem.high, jnp.where(below <= above, 1, -1), 0)
        gap = jnp.minimum(below, above) * columns
        rounding = noise_level(z) * (dot(sizes, abs(z) * columns) + abs(problem.q) / rows)
        reach = dot(sizes, problem.box.extent(z) * columns)
        at_lower, at_upper = problem.active(z, w)
        free = ~(at_lower | at_upper | (gap == 0) & (abs(w / rows) <= rounding))
        return cls(matrix, w / rows, free, side.astype(z.dtype), gap, rounding, reach, problem.flow)

    def ties(self, solve: Solver) -> Array:
        """The entries whose gap and w are both within their errors. `solve` is for the free block.

        The errors of z are those that the rounding and the residual of the free rows can cause.
        A block that is nearly singular makes them huge, but nothing beyond the leeway is a tie.
        """
        signs = np.column_stack([pseudo_random(np.zeros(len(self.w)), k) for k in range(_PROBES)])
        doubt = jnp.where(self.free, self.rounding + abs(self.w), 0)
        errors = solve(signs.astype(doubt.dtype) * doubt[:, None])
        tolerance = default_rtol(doubt.dtype) * self.reach
        leeway = default_leeway(doubt.dtype) * self.reach
        responses = errors, dot(self.matrix, errors)
        in_z, in_w = (jnp.minimum(abs(x).sum(axis=1), leeway) for x in responses)
        balanced = self.free | (abs(self.w) <= in_w + self.rounding + tolerance)
        return balanced & (~self.free | (self.gap <= in_z)) & (self.side != 0)

    def eliminated(self, block: Array) -> Elimination:
        """Entries that have joined the free ones are moved only if need be."""
        priority = jnp.where(self.free, 1, epsilon(self.w) ** _JOINED).astype(self.w.dtype)
        return Elimination.of(self.matrix, jnp.where(block, priority, 0), self.flow)

    def inner_block(self, ties: Array, wanted: Array) -> tuple[Array, GeneralisedInverse]:
        """The free entries after a short move along a null vector that breaks most of the `ties`.

        Only exchanges can tell a null vector from one that is merely soft. Entries that it does not
        load after all are left out, until it loads all the others. Ties that it leaves alone keep
        their sides. A member of a batch for which this is not `wanted` costs nothing.
        """
        firm = self.free & ~ties & wanted
        side = jnp.where(ties & wanted, self.side, 0)
        guess = when(side.any(), lambda: _softest_direction(self, firm, side), side)

        def revised(last: _Search) -> _Search:
            found = self.eliminated(last.block)
            dz, dw = found.null_vector(jnp.where(last.block, guess, 0))
            loaded = last.block & (side * dz > 0)
            settled = ((firm | loaded) == last.block).all()
            block = jnp.where(settled, self.free & wanted & ~(side * dw > 0), firm) | loaded
            block = jnp.where(last.settled, last.block, block)
            going = (block != last.block).any()
            return _Search(block, found.inverse, last.settled | settled, going)

        blank = GeneralisedInverse.blank(self.matrix)
        first = as_batched(_Search(firm | (side * guess > 0), blank, FALSE, TRUE), guess[0])
        return while_loop(lambda search: any_member(search.going), revised, first)[:2]


class _Search(NamedTuple):
    """`inverse` is that of the `block` before, which is the same unless it is still `going`."""

    block: Array
    inverse: GeneralisedInverse
    settled: Array
    going: Array


def _softest_direction(vertex: Vertex, firm: Array, side: Array) -> Array:
    """Where z goes if each tie is pulled off its bound, against the matrix plus a small shift.

    Along a null vector only the shift holds z back. That is a complementarity problem of its own.
    """
    matrix = vertex.matrix
    n = len(side)
    zero = jnp.zeros_like(side)
    shifted = matrix + epsilon(matrix) ** _SHIFT * np.eye(n, dtype=matrix.dtype)
    low, high = (jnp.where(firm | (side == way), way * np.inf, zero) for way in (-1, 1))
    if n <= PIVOTED:
        ranges = Ranges.of(low, high, zero + 1, zero)
        w = side * uneven(zero)
        return Dictionary.of(shifted, w + side, w).followed(ranges, vertex.flow).z(ranges)
    problem = Problem(DenseSystem.of(shifted), zero + 1, -side, Box(low, high), Components())

    def step(last: _Guess) -> _Guess:
        found, _ = newton_step(problem, zero, last.active, 0.0)
        return _Guess(found.state.z, found.active, jnp.where(found.changes > 0, last.left - 1, 0))

    first = _Guess(zero, problem.active(zero, -side), int32(_NEWTON_STEPS))
    return while_loop(lambda last: last.left > 0, step, first).z


class _Guess(NamedTuple):
    """A Newton step's point, the active set that it suggests, and the steps that are left."""

    z: Array
    active: tuple[Array, Array]
    left: Array
