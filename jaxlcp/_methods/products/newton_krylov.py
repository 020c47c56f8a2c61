"""An inexact active-set method, whose linear solves are by BiCGSTAB."""

from typing import NamedTuple

from ..._linear import BiCGSTAB
from ..._operators import Storage, dot, largest
from ..._support.arrays import Array, epsilon, power_of_two
from ..._support.control import select, when
from ..._support.reductions import maximum
from ..iteration import State
from ..preconditioner import preconditioner
from ..problem import Problem
from .product_iteration import ProductIteration

_FORCING = 0.5  # While the active set still moves, solving better than this is wasted.
_TIGHTENING = 100  # After so many Newton steps that share has halved, and it goes on to 0.
_FINEST = 0.25  # As a power of ε, the least share: the recurrence for r may not be true beyond it.


class _Solve(NamedTuple):
    """BiCGSTAB for WAx = b = −Ww/unit, where W is D⁻¹ on the free rows, and 0 on the others."""

    krylov: BiCGSTAB
    b: Array
    goal: Array
    per_diagonal: Array
    W: Array
    unit: Array
    forcing: Array
    newton_steps: Array


class NewtonKrylov(ProductIteration, internal=True):
    """Solves roughly for the entries that no bound holds, projects, and starts again.

    With exact solves and bounds on one side, z rises to the solution for an M-matrix: that is
    Chandrasekaran's method. The solves become ever more exact. An iteration is one step of
    BiCGSTAB, so that a long solve can be paused, and z only moves when a solve ends.
    """

    def _start(self, problem: Problem[Storage], z: Array, w: Array | None) -> State:
        w = problem.origin_w if w is None else w
        return _linearised(problem, z, w, None)

    def _step(self, problem: Problem[Storage], state: State, k: Array) -> State:
        xp = problem.xp
        last: _Solve = state.memory
        krylov, sound = last.krylov.step(lambda v: last.W * problem.A.matvec(v), last.b)
        square = dot(krylov.r, krylov.r)

        def newton_step() -> State:
            x = select(xp.isfinite(square), krylov.x, last.krylov.x)
            z = problem.project(state.z + last.unit * x)
            return _linearised(problem, z, problem.affine(z), last)

        going = (square > last.goal) & xp.isfinite(square) & sound
        return when(~going, newton_step, state._replace(memory=last._replace(krylov=krylov)))


def _linearised(problem: Problem[Storage], z: Array, w: Array, last: _Solve | None) -> State:
    """While the free set stands, each solve gains twice the digits of the last."""
    xp = problem.xp
    per_diagonal = 1 / preconditioner(problem) if last is None else last.per_diagonal
    W = xp.where(problem.constraints.held(z, w), 0, per_diagonal)
    unit = power_of_two(largest(abs(W * w)))
    krylov = BiCGSTAB.start(b := -W * w / unit)
    newton_steps = xp.zeros((), z.dtype) if last is None else last.newton_steps + 1
    forcing = _FORCING / (1 + newton_steps / _TIGHTENING)
    if last is not None:
        tighter = xp.maximum(last.forcing**2, epsilon(z) ** _FINEST)
        forcing = xp.where(maximum((W > 0) != (last.W > 0)), forcing, tighter)
    goal = forcing**2 * krylov.rho
    return State(z, w, _Solve(krylov, b, goal, per_diagonal, W, unit, forcing, newton_steps))
