"""Newton steps on min(z, w) = 0: guess which bounds are active, and solve for the rest."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._linear import System
from .._support.arrays import epsilon, namespace, norm
from .._support.control import select, while_loop
from .base import State
from .problem import Active, Problem
from .scaling import component_sizes

_SETTLED = 1e-10  # A relative correction this small ends a refinement in float64.
_REFINEMENTS = 12


class Landing(NamedTuple):
    """Where a Newton step ends.

    Attributes:
        x: The point with w = 0 in the free rows. It may break their bounds.
        active: The guess that x suggests next.
        changes: The number of entries in which the two guesses differ.
        growth: The step's size over that of its cause; huge or NaN for a singular block.
        settled: The guess stands, and iterative refinement has converged.
    """

    x: Array
    active: Active
    changes: Array
    growth: Array
    settled: Array

    def state(self, problem: Problem[System]) -> State:
        z = problem.project(self.x)
        precise = problem.A.is_precise and self.settled
        w = problem.precise_affine(z) if precise else problem.affine(z)
        return State(z, w, exact=self.settled)


def newton(
    problem: Problem[System], z: Array, active: Active, shift: Array | float, refine: bool
) -> Landing:
    """Solve with these bounds active, starting from z.

    `shift` times the rows' norms is added to the diagonal. It keeps the step finite and short where
    the block is singular, and refinement removes its effect. Unless asked to `refine`, only a guess
    that stands is refined, and only by a system that is precise.
    """
    A, xp = problem.A, namespace(z)
    free, size = ~(active[0] | active[1]), xp.where(problem.scale > 0, problem.scale, 1)
    solve = A.solver(free, shift * size, problem.scale)

    def judge(x: Array, w: Array) -> tuple[Active, Array]:
        # A w within its rounding frees nothing, or a degenerate entry would flip for ever.
        noise = 2 * epsilon(x) * A.magnitude(xp.where(free, abs(x), 0))
        fixed = problem.low == problem.high
        at_lower = xp.where(free, x < problem.low, active[0] & ((w >= -noise) | fixed))
        at_upper = xp.where(free, x > problem.high, active[1] & (w <= noise))
        changed = (at_lower != active[0]) | (at_upper != active[1])
        return (at_lower, at_upper), changed.sum(dtype=xp.int32)

    x = problem.pin(z, *active)
    cause = problem.affine(x)
    step = solve(cause)
    x, last = x - step, abs(step).max()
    growth = xp.where(last == 0, 0, last / (abs(cause) / size).max())
    guess, changes = judge(x, problem.affine(x))
    if not (refine or (A.is_precise and changes <= 2 + len(z) // 1000)):
        return Landing(x, guess, changes, growth, xp.asarray(False))

    def unsettled(carry: tuple[Array, ...]) -> Array:
        k, x, last, before = carry
        large = last > (_SETTLED if A.is_precise else epsilon(x))
        return (k == 0) | (k < _REFINEMENTS) & large & (last < before / 2)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, x, last, _ = carry
        step = solve(problem.precise_affine(x))
        return k + 1, x - step, _relative(problem, step, x - step), xp.where(k == 0, xp.inf, last)

    _, x, last, _ = while_loop(unsettled, improve, (xp.int32(0), x, last, last))
    guess, changes = judge(x, problem.precise_affine(x))
    settled = (changes == 0) & (last <= _SETTLED) & A.is_precise
    return Landing(x, guess, changes, growth, settled)


def _relative(problem: Problem[System], step: Array, x: Array) -> Array:
    """The largest entry of a step, beyond its own rounding, beside the extent of its component."""
    xp, eps, distance = problem.xp, epsilon(x), problem.extent(x)
    # A component whose solution is its bounds has no extent, and has to settle all the same.
    extent = xp.maximum(problem.components.peak(distance), eps * distance.max())
    excess = xp.maximum(abs(step) - eps * abs(x), 0)
    return (excess / xp.maximum(extent, np.finfo(x.dtype).tiny)).max()


def polish(problem: Problem[System], z: Array, active: Active, rounds: int) -> State:
    """The best of up to `rounds` shifted Newton steps, which go on while the guess improves."""
    xp, size = namespace(z), component_sizes(problem)
    weight, eps = 1 / xp.where(problem.scale > 0, problem.scale, 1), epsilon(z)

    def attempt(carry: _Polish) -> _Polish:
        landing = newton(problem, carry.best.z, carry.active, eps**0.8, refine=True)
        state = landing.state(problem)
        error = norm(problem.residual(state.z, weight * state.w) / size)
        better = landing.settled | (error < carry.error)
        best, least = select(better, (state[:2], error), (carry.best[:2], carry.error))
        hopeful = (landing.changes > 0) & (landing.changes < carry.changes)
        hopeful &= (least > 10 * eps * norm(best[0] / size)) | (landing.growth > eps**-0.25)
        left = xp.where(hopeful, carry.left - 1, 0)
        best = State(best[0], best[1], None, no, landing.settled)
        return _Polish(best, least, landing.active, landing.changes, left)

    no, z = xp.asarray(False), problem.project(z)
    start = State(z, problem.affine(z), None, no, no)
    first = _Polish(start, xp.full_like(z[0], xp.inf), active, xp.int32(2**30), xp.int32(rounds))
    return while_loop(lambda carry: carry.left > 0, attempt, first).best


class _Polish(NamedTuple):
    best: State
    error: Array
    active: Active
    changes: Array
    left: Array
