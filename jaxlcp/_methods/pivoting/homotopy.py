"""Lemke's method from any start and for any bounds, lean enough for batches of tiny problems."""

import jax.numpy as jnp

from ..._linear import DenseLayout, DenseSystem
from ..._support.arrays import Array, clip, epsilon
from ..problem import Problem
from ..shortcut import Shortcut, Trial
from .dictionary import Dictionary, Ranges, longest_path, uneven

_FAR = -0.3  # As a power of ε: a bound this many sizes away would cost too many digits as a start.


class Homotopy(Shortcut, name="Lemke", internal=True):
    """Follows the solutions for q + t·cover from t = 1, where the start is one, down to t = 0.

    From a corner of the bounds that is Lemke's path. An uneven cover takes the place of the
    lexicographic rule. Entries that start between their bounds are first pivoted into the basis.
    An iteration is any pivot after those, and no path is cut short for a limit on iterations.
    """

    @property
    def _layout(self) -> DenseLayout:
        return DenseLayout()

    def _run(
        self, problem: Problem[DenseSystem], start: Trial, cold: bool, size: Array, limit: Array
    ) -> Trial:
        dtype = start.z.dtype
        weight = 1 / problem.row_norms
        moves = (limit > 0) & (size > 0)
        simple = cold and problem.box.is_plain
        size = jnp.where(size > 0, size, 1) * uneven(start.z)
        z = start.z
        w = weight * start.w
        side = 1
        if not simple:
            z = jnp.where(moves, _departure(problem, start, cold, size), z)
            w = weight * problem.affine(z)
            side = jnp.where(z == problem.low, 1, -(z == problem.high).astype(dtype))
        first_w = side * (jnp.maximum(side * w, 0) + size)
        matrix = weight[:, None] * problem.A.matrix
        cover = jnp.where(moves, first_w - w, 0)
        first = Dictionary.of(matrix, cover, first_w)
        ranges = Ranges.of(problem.low, problem.high, size, None if simple else z)
        last = first.followed(ranges, problem.flow)
        z = last.z(ranges)
        z -= last.correction(weight * problem.affine(z))
        z = jnp.where(moves, problem.project(z), start.z)
        pivots = last.turn.pivots - 1 - (first.unplaced(ranges) - last.unplaced(ranges))
        return Trial(z, problem.affine(z), jnp.minimum(pivots, limit), start.residuals)

    def _limit(self, n: int) -> int:
        return longest_path(n)


def _departure(problem: Problem[DenseSystem], start: Trial, cold: bool, size: Array) -> Array:
    """Where the path begins: cold, at the corner nearest to a Jacobi step, for Lemke's theorems.

    An entry between its bounds is moved aside. Nearly solved, it would make a pivot of next to 0.
    If its w does not depend on any such entry, it would never be pivoted, and so starts cold.
    """
    z = start.z
    at_lower, at_upper = problem.active(z, start.w)
    below = z - problem.low
    above = problem.high - z
    reach = epsilon(z) ** _FAR * size
    aside = clip(size, None, jnp.minimum(below, above) * uneven(z)) / 4
    loose = cold or problem.A.matvec(jnp.where(at_lower | at_upper, 0, aside)) == 0
    loose &= cold or ~(at_lower | at_upper)
    pushed = -start.w / problem.row_norms
    to_upper = (above <= reach) & ((above - pushed < below + pushed) | (below > reach))
    at_lower = jnp.where(loose, (below <= reach) & ~to_upper, at_lower)
    return problem.project(
        problem.box.pin(z + aside, at_lower, jnp.where(loose, to_upper, at_upper))
    )
