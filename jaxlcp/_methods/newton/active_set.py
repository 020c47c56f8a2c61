"""The primal-dual active-set method, also known as block principal pivoting."""

from typing import ClassVar, NamedTuple, Self

from ..._constraints import Active
from ..._linear import System
from ..._support.arrays import Array, epsilon, namespace
from ..._support.control import select
from ..direct import Direct, DirectState
from ..problem import Problem
from .steps import MANY, newton_step, refined_newton

_SINGULAR = 0.1  # A step that grows by this share of 1/ε is only rounding.
_SHIFT = 0.6  # As a power of ε: what makes a singular block regular, and its inverse doubtful.
_SETBACKS = 150  # Steps without fewer changes, after which Murty's rule is too slow to be of use.
_REPEATS = 4  # Steps on a guess that stands. With a shift, each is one of refinement.
_CLOSE, _CLOSE_SETBACKS = 4, 3  # With so few changes left, so many setbacks are harmless.


class _Search(NamedTuple):
    """`marker` is an earlier guess, to notice a cycle by; `cycling` is set once one was seen."""

    active: Active
    marker: Active
    fewest: Array
    setbacks: Array
    cycling: Array
    shift: Array


class ActiveSet(Direct):
    """Guesses which bounds are active, solves for the rest, and corrects the guess. Any bounds.

    An iteration is one factorisation. For an M-matrix it ends at the exact solution, and from a
    good `z0` it does so in a few steps. From a poor one, the contact set may advance by just one
    layer of rows in each. If the guesses cycle, it changes one entry at a time, by Murty's rule.

    >>> solution = jaxlcp.solve([[2, 1], [1, 2]], [-4, 1], jaxlcp.ActiveSet())
    >>> solution.z.tolist(), int(solution.iterations)
    ([2.0, 0.0], 1)
    """

    _margin: ClassVar[float] = 1e-5
    _suits_changes: ClassVar[bool] = True

    def _start(self, problem: Problem[System], z: Array, w: Array) -> DirectState:
        xp = problem.xp
        active = problem.active(z, w)
        counts = xp.int32(MANY), xp.int32(0), xp.asarray(False)
        return DirectState(z, w, _Search(active, active, *counts, xp.zeros((), z.dtype)))

    def _step(self, problem: Problem[System], state: DirectState, k: Array) -> DirectState:
        xp = problem.xp
        active, marker, fewest, setbacks, cycling, shift = state.memory
        (new, guess, changes), growth = newton_step(problem, state.z, active, shift)
        # Steps that only free entries cannot go on for ever, so they are no setback.
        binds = (guess[0] & ~active[0] | guess[1] & ~active[1]).any() | (changes == 0)
        setbacks = xp.where(changes < fewest, 0, setbacks + binds.astype(xp.int32))
        cycled = ((guess[0] == marker[0]) & (guess[1] == marker[1])).all()
        cycling = (cycling | cycled) & (changes >= fewest)
        changed = (guess[0] != active[0]) | (guess[1] != active[1])
        taken = ~cycling | (xp.cumsum(changed, dtype=xp.int32) <= 1)
        guess = xp.where(taken, guess[0], active[0]), xp.where(taken, guess[1], active[1])
        marker = select(k & (k + 1) == 0, active, marker)  # Brent's rule: at powers of two.
        search = _Search(guess, marker, xp.minimum(fewest, changes), setbacks, cycling, shift)
        stands = (changes == 0) & ((shift == 0) | new.exact | (setbacks > _REPEATS))
        halted = stands | (setbacks > _SETBACKS)
        moved = new._replace(memory=search, halted=halted, exhausted=halted & (search.fewest == 0))

        eps = epsilon(state.z)
        shifted = state.memory._replace(shift=xp.full_like(shift, eps**_SHIFT))
        retry = state._replace(memory=shifted, halted=shift > 0)
        return select(growth < _SINGULAR / eps, moved, retry)

    def _limit(self, n: int) -> int:
        return 200 + 2 * n


class Guess(NamedTuple):
    """The active bounds, the fewest changes that a step has asked for, and the steps with more."""

    active: Active
    fewest: Array
    setbacks: Array

    @classmethod
    def fresh(cls, active: Active) -> Self:
        xp = namespace(active[0])
        return cls(active, xp.int32(MANY), xp.int32(0))

    @classmethod
    def at(cls, problem: Problem[System], z: Array, w: Array) -> Self:
        return cls.fresh(problem.active(z, w))

    def step(self, problem: Problem[System], z: Array, shift: Array | float) -> DirectState:
        """With a shift it is a proximal step about z.

        It is exhausted if the guess stands, and halted then or once the guesses stop improving.
        """
        xp = problem.xp
        (new, active, changes), growth = newton_step(problem, z, self.active, shift, shift == 0)
        changes = xp.where((growth <= epsilon(z) ** -_SHIFT) | new.exact, changes, MANY)
        setbacks = self.setbacks + (changes >= self.fewest).astype(xp.int32)
        halted = (changes == 0) | (setbacks > xp.where(changes > _CLOSE, 0, _CLOSE_SETBACKS))
        guess = Guess(active, xp.minimum(self.fewest, changes), setbacks)
        return new._replace(memory=guess, halted=halted, exhausted=changes == 0)


class SemismoothNewton(Direct, name="ActiveSet", internal=True):
    """`ActiveSet` with no safeguards, for as long as it is quick. Sturdier methods follow it."""

    _margin: ClassVar[float] = 1e-5
    _suits_changes: ClassVar[bool] = True

    def _start(self, problem: Problem[System], z: Array, w: Array) -> DirectState:
        return DirectState(z, w, Guess.at(problem, z, w))

    def _step(self, problem: Problem[System], state: DirectState, k: Array) -> DirectState:
        return state.memory.step(problem, problem.xp.zeros_like(state.z), 0.0)

    def _limit(self, n: int) -> int:
        return 12


class Correction(Direct, internal=True):
    """The solver for a regular linear system, where the active bounds are known."""

    def _step(self, problem: Problem[System], state: DirectState, k: Array) -> DirectState:
        at_lower, at_upper = problem.active(state.z, state.w)
        zero = problem.xp.zeros_like(state.z)
        z = state.z - problem.A.solver(~(at_lower | at_upper), zero, problem.scale)(state.w)
        return DirectState(z, problem.affine(z), exhausted=k + 1 >= self._limit(len(z)))

    def _limit(self, n: int) -> int:
        return 2


class Refinement(Direct, internal=True):
    """The solver for a linear system that may be singular, where the active bounds are known."""

    def _step(self, problem: Problem[System], state: DirectState, k: Array) -> DirectState:
        state = refined_newton(problem, state.z, problem.active(state.z, state.w)).state
        return state._replace(exhausted=k + 1 >= self._limit(len(state.z)))

    def _limit(self, n: int) -> int:
        return 3
