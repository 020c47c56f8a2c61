"""An inexact active-set method, whose linear solves are by BiCGSTAB."""

from typing import NamedTuple

from ..._operators import Storage, dot, largest
from ..._support.arrays import Array, epsilon, power_of_two
from ..._support.control import select, when
from ..._support.reductions import maximum
from ..iteration import State
from ..problem import Problem
from .product_iteration import ProductIteration, is_held, preconditioner, ratio

_FORCING = 0.5  # While the active set still moves, solving better than this is wasted.
_TIGHTENING = 100  # After so many Newton steps that share has halved, and it goes on to 0.
_FINEST = 0.25  # As a power of ε, the least share: the recurrence for r may not be true beyond it.


class _Solve(NamedTuple):
    """BiCGSTAB for WAx = −Ww/unit, where W is D⁻¹ on the free rows, and 0 on the others."""

    x: Array
    r: Array
    p: Array
    shadow: Array
    rho: Array
    goal: Array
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
        xp, last = problem.xp, state.memory
        x, r, p, shadow, rho, goal, W, unit, *_ = last
        v = W * problem.A.matvec(p)
        alpha = ratio(problem, rho, dot(shadow, v))
        t = W * problem.A.matvec(s := r - alpha * v)
        omega = ratio(problem, dot(t, s), dot(t, t))
        x, r = x + alpha * p + omega * s, s - omega * t
        next_rho, square = dot(shadow, r), dot(r, r)
        beta = ratio(problem, next_rho, rho) * ratio(problem, alpha, omega)
        solve = last._replace(x=x, r=r, p=r + beta * (p - omega * v), rho=next_rho)

        def newton_step() -> State:
            z = problem.project(state.z + unit * select(xp.isfinite(square), x, last.x))
            return _linearised(problem, z, problem.affine(z), last)

        going = (square > goal) & xp.isfinite(square) & (beta != 0)
        return when(~going, newton_step, state._replace(memory=solve))


def _linearised(problem: Problem[Storage], z: Array, w: Array, last: _Solve | None) -> State:
    """While the free set stands, each solve gains twice the digits of the last."""
    xp = problem.xp
    W = xp.where(is_held(problem, z, w), 0, 1 / preconditioner(problem))
    r = -W * w / (unit := power_of_two(largest(abs(W * w))))
    newton_steps = xp.zeros((), z.dtype) if last is None else last.newton_steps + 1
    rho, forcing = dot(r, r), _FORCING / (1 + newton_steps / _TIGHTENING)
    if last is not None:
        tighter = xp.maximum(last.forcing**2, epsilon(z) ** _FINEST)
        forcing = xp.where(maximum((W > 0) != (last.W > 0)), forcing, tighter)
    solve = _Solve(xp.zeros_like(z), r, r, r, rho, forcing**2 * rho, W, unit, forcing, newton_steps)
    return State(z, w, solve)
