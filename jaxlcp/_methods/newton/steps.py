"""Newton steps on min(z, w) = 0: guess which bounds are active, and solve for the rest."""

from typing import NamedTuple

import numpy as np

from ..._constraints import Active
from ..._linear import Solver, System
from ..._support.arrays import FALSE, Array, epsilon
from ..._support.control import select, while_loop
from ..._support.reductions import maxima, maximum, total
from ..direct import DirectState
from ..problem import Problem
from .scaling import component_sizes

MANY = 2**30
"""More changes of the active set than there can be."""

_SETTLED = 1e-10  # A relative correction this small ends a refinement in float64.
_SOLVES = 13  # A step and its refinements. Each has to halve the last correction.
_POLISHES = 8  # A guess that is nearly right stands after so many steps.
_POLISH_SHIFT = 0.8  # As a power of ε: above the rounding of a singular block, and little more.
_NEAR_SINGULAR = -0.25  # As a power of ε: the growth from which a small residual proves little.


class NewtonStep(NamedTuple):
    """Where a Newton step ends.

    Attributes:
        state: Its point, projected on the bounds. It is exact if the guess stands and iterative
            refinement has converged.
        active: The guess that it suggests next.
        changes: The number of entries in which the two guesses differ.
    """

    state: DirectState
    active: Active
    changes: Array


def newton_step(
    problem: Problem[System],
    z: Array,
    active: Active,
    shift: Array | float,
    refines: Array | bool = True,
) -> tuple[NewtonStep, Array]:
    """A step from z with these bounds active, and its growth, which is huge if A_FF is singular.

    If the guess all but stands, a system that is precise `refines` the step, and so undoes a shift.
    """
    solve = _solver(problem, active, shift)
    start = problem.box.pin(z, *active)
    cause = problem.affine(start)
    x = start - (step := solve(cause))
    guess, changes = _next_guess(problem, active, x, problem.affine(x))
    growth = _growth(problem, step, cause)
    if (
        problem.A.is_precise
        and refines
        and changes <= 2 + np.count_nonzero(np.any(problem.box.sides(problem.q), 0)) // 1000
    ):
        return _refined(problem, solve, active, x), growth
    z = problem.project(x)
    return NewtonStep(DirectState(z, problem.affine(z)), guess, changes), growth


def refined_newton(problem: Problem[System], z: Array, active: Active) -> NewtonStep:
    """A step that stays near z where the free block is singular."""
    solve = _solver(problem, active, epsilon(z) ** _POLISH_SHIFT)
    return _refined(problem, solve, active, problem.box.pin(z, *active))


def polish(problem: Problem[System], z: Array, active: Active) -> DirectState:
    """The best of a few refined steps, which go on while the guess improves."""
    xp = problem.xp
    size = component_sizes(problem)
    eps = epsilon(z)

    def attempt(last: _Polish) -> _Polish:
        state, active, changes = refined_newton(problem, last.z, last.active)
        error = maximum(abs(problem.residual(state.z, state.w / problem.row_norms) / size))
        better = state.exact | (error < last.error)
        z, w, error = select(better, (state.z, state.w, error), (last.z, last.w, last.error))
        going = (changes > 0) & (changes < last.changes) & (last.round + 1 < _POLISHES)
        if problem.A.is_precise and going and error <= 10 * eps * abs(z / size).max():
            start = problem.box.pin(last.z, *last.active)  # Only an exact answer would be better.
            going = _growth(problem, state.z - start, problem.affine(start)) > eps**_NEAR_SINGULAR
        return _Polish(
            z, w, state.exact, error, active, xp.where(going, changes, 0), last.round + 1
        )

    z = problem.project(z)
    worst = xp.full((), np.inf, z.dtype)
    first = _Polish(z, problem.affine(z), FALSE, worst, active, xp.int32(MANY), xp.int32(0))
    last = while_loop(lambda last: last.changes > 0, attempt, first)
    return DirectState(last.z, last.w, exact=last.exact)


class _Polish(NamedTuple):
    z: Array
    w: Array
    exact: Array
    error: Array
    active: Active
    changes: Array
    round: Array


def _solver(problem: Problem[System], active: Active, shift: Array | float) -> Solver:
    """`shift` times the rows' norms is added to the diagonal. Refinement removes its effect."""
    return problem.A.solver(~(active[0] | active[1]), shift * problem.row_norms, problem.scale)


def _growth(problem: Problem[System], step: Array, cause: Array) -> Array:
    length, force = maxima(abs(step), abs(cause) / problem.row_norms)
    return problem.xp.where(length == 0, 0, length / force)


def _next_guess(
    problem: Problem[System], active: Active, x: Array, w: Array
) -> tuple[Active, Array]:
    xp = problem.xp
    free = ~(active[0] | active[1])
    # A w within its rounding frees nothing, or a degenerate entry would flip for ever.
    noise = 2 * epsilon(x) * problem.A.magnitude(xp.where(free, abs(x), 0))
    fixed = problem.low == problem.high
    at_lower = xp.where(free, x < problem.low, active[0] & ((w >= -noise) | fixed))
    at_upper = active[1]
    if problem.box.upper is not None:
        at_upper = xp.where(free, x > problem.box.upper, at_upper & (w <= noise))
    changed = (at_lower != active[0]) | (at_upper != active[1])
    return (at_lower, at_upper), total(changed.astype(np.int32))


def _refined(problem: Problem[System], solve: Solver, active: Active, x: Array) -> NewtonStep:
    """Iterative refinement, for as long as it converges."""
    xp = problem.xp
    precise = problem.A.is_precise

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, x, before = carry
        step = solve(problem.precise_affine(x))
        if precise and not np.isfinite(step).all():  # Rounding has left a singular block's range.
            return xp.int32(0), x, xp.full_like(before, np.inf)
        x = x - step
        size = _relative(problem, step, x)
        # The first correction can be a whole step, and says nothing of the rate.
        converges = (size < before / 2) | (left >= _SOLVES - 1)
        return (
            xp.where((size > (_SETTLED if precise else epsilon(x))) & converges, left - 1, 0),
            x,
            size,
        )

    first = xp.int32(_SOLVES), x, xp.full((), np.inf, x.dtype)
    _, x, size = while_loop(lambda carry: carry[0] > 0, improve, first)
    w = problem.precise_affine(x)
    guess, changes = _next_guess(problem, active, x, w)
    z = problem.project(x)
    exact = (changes == 0) & (size <= _SETTLED) if precise else FALSE
    # A guess that stands leaves x within the bounds, and so z = x.
    return NewtonStep(
        DirectState(z, w if exact else problem.affine(z), exact=exact), guess, changes
    )


def _relative(problem: Problem[System], step: Array, x: Array) -> Array:
    """The largest entry of a step, beyond its own rounding, beside the extent of its component."""
    xp = problem.xp
    eps = epsilon(x)
    excess = xp.maximum(abs(step) - eps * abs(x), 0)
    excess, extent = problem.components.peaks(excess, problem.box.extent(x))
    # A component whose solution is its bounds has no extent, and has to settle all the same.
    least = xp.maximum(eps * maximum(extent), np.finfo(x.dtype).tiny)
    return maximum(excess / xp.maximum(extent, least))
