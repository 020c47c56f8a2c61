"""The primal-dual active-set method, also known as block principal pivoting."""

from typing import ClassVar, NamedTuple

from jax import Array

from .._linear import System
from .._support.arrays import epsilon, namespace
from .._support.control import select
from .base import Direct, State
from .newton import newton, polish
from .problem import Active, Problem

_ALL = 2**30  # More changes of the active set than there can be.


class _Search(NamedTuple):
    """`marker` is an earlier guess, to notice a cycle by; `careful` is set once one was seen."""

    active: Active
    marker: Active
    fewest: Array
    setbacks: Array
    careful: Array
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

    def _start(self, problem: Problem[System], z: Array, w: Array | None) -> State:
        state, xp = super()._start(problem, z, w), namespace(z)
        active, no = problem.active(state.z, state.w), xp.asarray(False)
        search = _Search(active, active, xp.int32(_ALL), xp.int32(0), no, xp.zeros_like(z[0]))
        return state._replace(memory=search)

    def _step(self, problem: Problem[System], state: State, k: Array) -> State:
        xp, (active, marker, fewest, setbacks, careful, shift) = namespace(state.z), state.memory
        landing = newton(problem, state.z, active, shift, refine=False)
        guess, changes = landing.active, landing.changes
        # Steps that only free entries cannot go on for ever, so they are no setback.
        binds = (guess[0] & ~active[0] | guess[1] & ~active[1]).any() | (changes == 0)
        setbacks = xp.where(changes < fewest, 0, setbacks + binds.astype(xp.int32))
        cycled = ((guess[0] == marker[0]) & (guess[1] == marker[1])).all()
        careful = (careful | cycled) & (changes >= fewest)
        changed = (guess[0] != active[0]) | (guess[1] != active[1])
        taken = ~careful | (xp.cumsum(changed, dtype=xp.int32) <= 1)
        guess = xp.where(taken, guess[0], active[0]), xp.where(taken, guess[1], active[1])
        marker = select(k & (k + 1) == 0, active, marker)
        search = _Search(guess, marker, xp.minimum(fewest, changes), setbacks, careful, shift)
        # With a shift, each further step on the same guess is one of refinement.
        stands = (changes == 0) & ((shift == 0) | landing.settled | (setbacks > 4))
        moved = landing.state(problem)._replace(memory=search, halted=stands | (setbacks > 150))

        eps = epsilon(state.z)
        shifted = state.memory._replace(shift=xp.full_like(shift, eps**0.6))
        retry = state._replace(memory=shifted, halted=shift > 0)
        return select(landing.growth < 0.1 / eps, moved, retry)

    def _is_spent(self, state: State) -> Array:
        return state.memory.fewest == 0

    def _limit(self, n: int) -> int:
        return 200 + 2 * n


class Probe(Direct, name="ActiveSet", internal=True):
    """`ActiveSet` for as long as it is quick. It only ever runs ahead of sturdier methods."""

    _margin: ClassVar[float] = 1e-5

    def _start(self, problem: Problem[System], z: Array, w: Array | None) -> State:
        state, xp = super()._start(problem, z, w), namespace(z)
        memory = problem.active(state.z, state.w), xp.int32(_ALL), xp.int32(0)
        return state._replace(memory=memory)

    def _step(self, problem: Problem[System], state: State, k: Array) -> State:
        xp, (active, fewest, setbacks) = namespace(state.z), state.memory
        landing = newton(problem, xp.zeros_like(state.z), active, 0.0, refine=False)
        regular = (landing.growth <= epsilon(state.z) ** -0.6) | landing.settled
        changes = xp.where(regular, landing.changes, _ALL)
        setbacks = setbacks + (changes >= fewest).astype(xp.int32)
        # Close to the solution, a few steps without progress are common and harmless.
        halted = (changes == 0) | (setbacks > xp.where(changes > 4, 0, 3))
        memory = landing.active, xp.minimum(fewest, changes), setbacks
        return landing.state(problem)._replace(memory=memory, halted=halted)

    def _is_spent(self, state: State) -> Array:
        return state.memory[1] == 0

    def _limit(self, n: int) -> int:
        return 12


class Correction(Direct, internal=True):
    """The solver for a regular linear system, where the active bounds are known."""

    def _step(self, problem: Problem[System], state: State, k: Array) -> State:
        at_lower, at_upper = problem.active(state.z, state.w)
        zero = problem.xp.zeros_like(state.z)
        z = state.z - problem.A.solver(~(at_lower | at_upper), zero, problem.scale)(state.w)
        return State(z, problem.affine(z))


class Refinement(Direct, internal=True):
    """The solver for a linear system that may be singular, where the active bounds are known."""

    def _step(self, problem: Problem[System], state: State, k: Array) -> State:
        return polish(problem, state.z, problem.active(state.z, state.w), rounds=1)

    def _limit(self, n: int) -> int:
        return 3
