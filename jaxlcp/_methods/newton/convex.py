"""Active-set steps that descend on the energy ½zᵀAz + qᵀz, if that turns out to be convex."""

import dataclasses
from typing import ClassVar, NamedTuple

from ..._linear import System
from ..._operators import asymmetry, dot, symmetry_limit
from ..._support.arrays import Array, clip, epsilon
from ..._support.batching import member_by_member
from ..._support.control import any_member, select, when
from ..._support.pytree import STATIC
from ..._support.reductions import maximum
from ..direct import Direct, DirectState
from ..preconditioner import preconditioner
from ..problem import ROUNDINGS, Problem
from ..products.product_iteration import energy_unit
from .active_set import Guess, SemismoothNewton
from .approach import approach

_FIRST_SHIFT = 1e-4  # Of the rows' norms. Conjugate gradients have dealt with all stiffer modes.
_FACTOR = 10  # By which the shift changes. A guess stays nearly right over so much.
_GAIN = 1e-4  # Of what the best row would gain alone. A cycle that comes back to z gains less.


class _Descent(NamedTuple):
    """What it knows of A, and where its search stands.

    Attributes:
        is_convex: A seems symmetric, and nothing has shown it to be indefinite.
        is_symmetric: It is so to within rounding, and one triangle can stand for the other.
        is_lost: The guess is of no use, and conjugate gradients have to find another.
    """

    guess: Guess
    shift: Array
    is_convex: Array
    is_symmetric: Array
    is_lost: Array


class ConvexNewton(Direct, name="ActiveSet", internal=True):
    """`SemismoothNewton`, which on a symmetric semidefinite matrix does not have to give up.

    With S for the rows' norms, a step minimises the energy plus ½σ(x − z)ᵀS(x − z) on a guess of
    the active set. Its projection becomes z if the guess stands or the energy falls, and then the
    shift σ falls too. If the guesses stop improving, σ rises, and conjugate gradients go on from z
    to a new guess. σ starts at 0, so that a good guess ends the solve at once.

    An iteration is one factorisation, or one such run of conjugate gradients. With
    `approaches_first` it begins with a run. On any other matrix it takes the plain steps.
    """

    approaches_first: bool = dataclasses.field(default=True, metadata=STATIC)

    _margin: ClassVar[float] = SemismoothNewton._margin
    _suits_changes: ClassVar[bool] = True
    _rereads_matrix: ClassVar[bool] = True
    _lingering: ClassVar[int | None] = 6  # By then any shift has fallen to the rounding.

    def _start(self, problem: Problem[System], z: Array, w: Array) -> DirectState:
        skew = asymmetry(problem.A.matvec, problem.scale)
        has_saddle = maximum((problem.diagonal <= 0) & (problem.scale > 0))
        is_convex = (skew <= symmetry_limit(z)) & ~has_saddle
        descent = _Descent(
            guess=Guess.at(problem, z, w),
            shift=problem.xp.zeros((), z.dtype),
            is_convex=is_convex,
            is_symmetric=skew <= ROUNDINGS * epsilon(z),
            is_lost=is_convex & self.approaches_first,
        )
        return DirectState(z, w, descent)

    def _advance(
        self, problem: Problem[System], state: DirectState, k: Array, limit: Array
    ) -> tuple[DirectState, Array]:
        """Members of a batch that are lost wait for the rest, to share their products with A."""
        factorises = (k < limit) & ~state.memory.is_lost
        approaches = (k < limit) & ~any_member(factorises)
        state = member_by_member(factorises, _factorised, (problem, state), state)
        state = when(approaches, lambda: _approached(problem, state, approaches), state)
        return state, k + (factorises | approaches).astype(k.dtype)

    def _limit(self, n: int) -> int:
        """Least squares and redundant contacts take about 20, and one in a thousand takes 60."""
        return 100


def _approached(problem: Problem[System], state: DirectState, wanted: Array) -> DirectState:
    z, w, ran_away = approach(problem, state.z, state.w, wanted)
    z, w = select(ran_away, state[:2], (z, w))
    descent = state.memory._replace(
        guess=Guess.at(problem, z, w), is_convex=~ran_away, is_lost=problem.xp.zeros_like(wanted)
    )
    return DirectState(z, w, descent)


def _factorised(problem: Problem[System], state: DirectState) -> DirectState:
    xp = problem.xp
    guess, shift, is_convex, is_symmetric, _ = state.memory
    shift = xp.where(is_convex, shift, 0)
    system = problem.A.for_one_solve(is_definite=is_convex & is_symmetric)
    new = guess.step(problem._replace(A=system), xp.where(is_convex, state.z, 0), shift)
    stands = new.exhausted
    gains = stands | is_convex & _has_less_energy(problem, new, state)
    is_lost = new.halted & ~gains

    lowered = xp.where(stands, shift / _FACTOR**2, shift / _FACTOR)
    raised = xp.where(is_lost, clip(_FACTOR * shift, _FIRST_SHIFT, None), shift)
    next_shift = xp.where(gains, xp.where(lowered > epsilon(shift), lowered, 0), raised)
    guess = select(gains, Guess.fresh(new.memory.active), new.memory)
    z, w = select(gains | ~is_convex, new[:2], state[:2])
    # With a shift beyond the rows' norms, a convex problem's step could not have failed.
    halted = xp.where(is_convex, next_shift > 1, new.halted)
    exhausted = stands & ((shift == 0) | new.exact)
    descent = _Descent(guess, next_shift, is_convex, is_symmetric, is_lost)
    return DirectState(z, w, descent, halted, exhausted, new.exact)


def _has_less_energy(problem: Problem[System], new: DirectState, old: DirectState) -> Array:
    """The change is the step times the mean of w. That keeps its digits, however small it is."""
    unit = energy_unit(problem, old.z, old.w, preconditioner(problem))
    return dot((new.z - old.z) / unit, (new.w + old.w) / unit) < -_GAIN
