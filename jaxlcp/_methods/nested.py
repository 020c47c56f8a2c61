"""The start of a multigrid solve: the problem's coarse versions, solved from the bottom up."""

from typing import Any

from jax import Array

from .._arrays import clip, namespace
from .._control import repeat
from .._linear import Hierarchy
from .._operators import gather
from .problem import Problem

_WEIGHT = 0.8
_FEWEST, _GROWTH, _MOST = 4, 2.0, 200


def nested_start(problem: Problem[Hierarchy], origin: Array) -> Array:
    """A z whose contact set is right to within a few rows, which spares most of the cycles.

    Each level starts from the one beneath and takes projected Jacobi steps, the more the smaller it
    is. Nested cycles would do as well, but their code grows with the square of the depth.
    """
    A, xp = problem.A, namespace(origin)
    w = problem.at_origin(origin)
    force, bounds = w / A.ratio, (problem.low - origin, None)
    if problem.upper is not None:
        bounds = bounds[0], problem.upper - origin
    problems = []
    for level in A.levels:
        force = level.restriction @ force
        bounds = tuple(b if b is None else gather(b, level.kept) for b in bounds)
        problems.append((level, force, bounds))

    change: Any = xp.zeros_like(force)
    for depth, (level, force, bounds) in reversed(list(enumerate(problems))):
        steps = int(min(_FEWEST * _GROWTH**depth, _MOST))
        change = level.interpolation @ _relax(level, force, bounds, change, steps)
    wanted = (problem.residual(origin, w) != 0).any() & xp.isfinite(change)
    return problem.project(origin + xp.where(wanted, change, 0))


def _relax(level: Any, force: Array, bounds: Any, x: Array, steps: int) -> Array:
    gain = _WEIGHT / level.diagonal
    return repeat(steps, lambda x: clip(x - gain * (level.matrix @ x + force), *bounds), x)
