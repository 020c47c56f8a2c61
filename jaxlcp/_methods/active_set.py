"""Newton steps on min(z, w) = 0: guess which bounds are active, and solve for the rest."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._operators import System
from .base import Method, State
from .problem import Problem

_ALL = 2**30  # More changes of the active set than there can be.


class ActiveSet(Method):
    """The primal-dual active-set method, also known as block principal pivoting.

    On a well-posed problem it ends at the exact solution after a few solves. It can cycle, and it
    breaks down at a singular block, so it only ever runs ahead of sturdier methods.
    """

    _margin: ClassVar[float] = 1e-5

    def _start(self, problem: Problem[System], z: Array, w: Array | None) -> State:
        state = super()._start(problem, z, w)
        changes = jnp.int32(_ALL)
        return state._replace(memory=(problem.active(state.z, state.w), changes, jnp.int32(0)))

    def _step(self, problem: Problem[System], state: State, k: Array) -> State:
        (at_lower, at_upper), fewest, setbacks = state.memory
        x = problem.pin(jnp.zeros_like(state.z), at_lower, at_upper)
        solve = problem.A.solver(~(at_lower | at_upper), jnp.zeros_like(x), problem.scale)
        cause = problem.affine(x)
        step = solve(cause)
        x -= step
        active = problem.active(x, problem.affine(x))
        changes = jnp.sum((active[0] != at_lower) | (active[1] != at_upper), dtype=jnp.int32)
        # A step out of all proportion to its cause comes from a singular block.
        growth = jnp.max(jnp.abs(step)) / jnp.max(jnp.abs(cause) / problem.scale)
        changes = jnp.where(growth > float(jnp.finfo(x.dtype).eps) ** -0.6, _ALL, changes)
        setbacks += jnp.int32(changes >= fewest)
        # Close to the solution, a few steps without progress are common and harmless.
        halted = (changes == 0) | (setbacks > jnp.where(changes > 4, 0, 3))
        z = problem.project(x)
        return State(z, problem.affine(z), (active, jnp.minimum(fewest, changes), setbacks), halted)

    def _is_spent(self, state: State) -> Array:
        return state.memory[1] == 0

    def _limit(self, n: int) -> int:
        return 12


class Refinement(Method):
    """Repeated `refine`: the solver for a linear system, where the active bounds are known."""

    def _step(self, problem: Problem[System], state: State, k: Array) -> State:
        return refine(problem, state.z, *problem.active(state.z, state.w))

    def _limit(self, n: int) -> int:
        return 4


def refine(problem: Problem[System], z: Array, at_lower: Array, at_upper: Array) -> State:
    """The point near z that has these bounds active, and w = 0 in the other rows.

    A small shift of the diagonal keeps the step finite and short where the block is singular.
    Iterative refinement then removes the shift's effect.
    """
    shift = float(jnp.finfo(z.dtype).eps) ** 0.8 * jnp.where(problem.scale > 0, problem.scale, 1)
    solve = problem.A.solver(~(at_lower | at_upper), shift, problem.scale)
    z = problem.pin(z, at_lower, at_upper)
    z = problem.project(jax.lax.fori_loop(0, 3, lambda _, z: z - solve(problem.affine(z)), z))
    return State(z, problem.affine(z))
