"""Full multigrid, the start of a solve: its coarse versions, solved from the bottom up."""

from collections.abc import Callable

import jax

from ..._linear import Hierarchy, Weights, ties
from ..._operators import dot, gather
from ..._support.arrays import Array, clip, namespace, power_of_two
from ..._support.control import repeat
from ..problem import Problem

Bounds = tuple[Array, Array | None]

_WEIGHT = 0.8  # The damping with which Jacobi smooths a plane Laplacian best.
_FEWEST, _MOST = 4, 16  # Jacobi steps, which double from each level to the next.
_CYCLED, _CYCLES = 1, 6  # The level that takes cycles, and their number.


def full_multigrid(problem: Problem[Hierarchy], origin: Array, weights: Weights) -> Array:
    """A z whose contact set is right to within a few rows, which spares most of the cycles.

    Each level starts from the one beneath and takes projected Jacobi steps, the more the smaller it
    is. Only one level takes cycles too: on all, their code would grow with the square of the depth.
    """
    A = problem.A
    xp = namespace(origin)
    w = problem.origin_w
    if A.boundary is not None:  # The levels see boundary values only as a load on the other rows.
        origin = problem.project(origin - xp.where(A.boundary, w / A.diagonal, 0))
        w = problem.affine(origin)
    force = w / A.ratio
    bounds = problem.low, problem.box.upper
    if not (problem.box.is_plain and A.boundary is None):
        bounds = jax.tree.map(lambda bound: bound - origin, bounds)
    problems = []
    for level in A.levels:
        force = level.restriction @ force
        bounds = tuple(gather(b, level.kept) if b is not None and b.ndim else b for b in bounds)
        problems.append((level, force, bounds))

    change = xp.zeros_like(force)
    for depth, (level, force, bounds) in reversed(list(enumerate(problems))):
        change = level.interpolation @ _solve(A, depth, force, bounds, change, weights)
    wanted = (abs(problem.residual(origin, w)).max() > 0) & xp.isfinite(change)
    return problem.project(origin + xp.where(wanted, change, 0))


def _solve(
    A: Hierarchy, depth: int, force: Array, bounds: Bounds, x: Array, weights: Weights
) -> Array:
    matrix, diagonal, *_ = A.levels[depth]

    def relax(steps: int, x: Array) -> Array:
        def jacobi(x: Array) -> Array:
            return clip(x - _WEIGHT * (matrix @ x + force) / diagonal, *bounds)

        return repeat(steps, jacobi, x)

    def cycle(x: Array) -> Array:
        x = relax(3, x)
        return corrected(A, depth + 1, matrix.__matmul__, x, matrix @ x + force, bounds, weights)

    x = repeat(_CYCLES, cycle, x) if depth == _CYCLED else x
    return relax(min(_FEWEST * 2**depth, _MOST), x)


def corrected(
    A: Hierarchy,
    top: int,
    matvec: Callable[[Array], Array],
    x: Array,
    w: Array,
    bounds: Bounds,
    weights: Weights,
) -> Array:
    """x after a correction of its free entries from level `top` down, and a line search."""
    xp = namespace(x)
    low, high = bounds
    free = (x > low) if high is None else (x > low) & (x < high)
    proposal = A.correction(xp.where(free, -w, 0), ties(matvec, free, x), weights, top)
    change = clip(x + xp.where(free & xp.isfinite(proposal), proposal, 0), low, high) - x
    # In these units neither product can overflow or vanish.
    direction = change / power_of_two(abs(change).max())
    slope = dot(direction, w)
    curvature = dot(direction, matvec(change))
    sound = (curvature > 0) & (curvature < xp.inf)
    length = clip(xp.where(sound, -slope / xp.where(sound, curvature, 1), 0), A.shortest, 2)
    return clip(x + weights.stride * length * change, low, high)
