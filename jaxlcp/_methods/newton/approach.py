"""Conjugate gradients, for as long as they are the cheapest way towards the active set."""

from typing import NamedTuple

from ..._operators import Storage
from ..._support.arrays import Array, epsilon, ratio
from ..._support.control import repeat
from ..._support.reductions import sums
from ..iteration import State
from ..problem import Problem
from ..products.projected_cg import ProjectedCG

_WINDOW = 4  # To measure the error costs about as much as a step.
_STEPS = 50  # Even where factorisations are cheap, so many steps save more of them than they cost.
_PACE = 8  # A factorisation of F rows takes as long as F³/8n² products, to within a factor of 3.
_SETTLED = 1e-4  # Once the error has fallen this far, the guess of the active set is mostly right.
_SOLVED = 1e-14  # About what a factorisation leaves in float64. Float32 always needs one.
_RUNAWAY = -0.5  # As a power of ε: no error grows this much where the energy is convex.


class Approach(NamedTuple):
    """Where the steps have led. If they `ran_away`, A is not semidefinite, and z is of no use."""

    z: Array
    w: Array
    ran_away: Array


class _Run(NamedTuple):
    state: State
    k: Array
    ran_away: Array
    going: Array


def approach(problem: Problem[Storage], z: Array, w: Array, wanted: Array) -> Approach:
    """For a symmetric A. A member of a batch for which this is not `wanted` takes no step.

    The steps end once the error has settled, or once they have cost about as much as a
    factorisation of the F free rows. If their rate promises to end for less, they go on.
    """
    xp = problem.xp
    method = ProjectedCG()
    start = method._start(problem, z, w)
    first, _ = _measured(problem, start)

    def window(run: _Run) -> _Run:
        state = repeat(_WINDOW, lambda state: method._step(problem, state, run.k), run.state)
        k = run.k + _WINDOW
        square, free = _measured(problem, state)
        error = xp.sqrt(ratio(square, first))
        price = free * (free / len(z)) ** 2 / _PACE
        promises = (error ** (1 + price / k) < _SOLVED) & (error > _SOLVED) & (epsilon(z) < _SOLVED)
        ran_away = ~(error < epsilon(z) ** _RUNAWAY)
        going = ((error > _SETTLED) | promises) & (k < _STEPS + price) & ~ran_away
        return _Run(state, k, ran_away, going)

    run = _Run(start, xp.int32(0), xp.zeros_like(wanted), wanted)
    run = problem.flow.for_cost(_WINDOW).loop(lambda run: run.going, window, run)
    z, w, _ = method._refreshed(problem, run.state, run.k)
    return Approach(z, w, run.ran_away)


def _measured(problem: Problem[Storage], state: State) -> tuple[Array, Array]:
    """The residual's square in the unit of energy, and the number of entries off their bounds."""
    z, w, search = state
    residual = problem.residual(z, w * search.per_diagonal) / search.unit
    free = (z > problem.low) & (z < problem.high)
    square, count = sums(residual * (residual / search.per_diagonal), free.astype(z.dtype))
    return square, count
