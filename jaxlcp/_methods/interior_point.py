"""Mehrotra's predictor-corrector method for monotone problems."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._control import select
from .._operators import System
from .active_set import refine
from .base import Method, State
from .problem import Problem


class _Point(NamedTuple):
    """x, and a (2, n) array each of slacks and multipliers, for the lower and the upper bounds."""

    x: Array
    slack: Array
    dual: Array


class InteriorPoint(Method):
    """An infeasible-start interior-point method, for any bounds.

    It is meant for monotone problems (zᵀAz ≥ 0), singular ones included. An iteration is one LU
    factorisation, and the result is polished by a solve on the bounds found active.

    >>> solution = jaxlcp.solve([[1, 1], [1, 1]], [-1, -1], jaxlcp.InteriorPoint())
    >>> round(float(solution.z.sum()), 12)
    1.0
    """

    _margin: ClassVar[float] = 1e-4

    def _start(self, problem: Problem[System], z: Array, w: Array | None) -> State:
        # A start near the boundary would jam, so a warm one is not used.
        x = problem.project(jnp.zeros_like(z))
        present, gaps = _present(problem), _gaps(problem, x)
        rows, root = scales = _scales(problem)
        force = problem.affine(x) / rows / root
        size = jnp.max(jnp.abs(jnp.clip(force, -gaps[1] * root, gaps[0] * root)))
        size = jnp.where(size > 0, size, 1)
        # In the units where A has a unit diagonal, every product slack·dual starts at size². A far
        # bound or a large w that holds x at its bound then costs nothing.
        roots = root[None, :]
        far, pushed = gaps * roots, jnp.stack([force, -force])
        slack = jnp.where(far > size, far, size * (size / jnp.maximum(size, pushed)))
        point = _Point(
            x,
            jnp.where(present, slack / roots, 1),
            jnp.where(present, size * (size / slack) * roots, 0),
        )
        return super()._start(problem, z, w)._replace(memory=(point, scales))

    def _step(self, problem: Problem[System], state: State, k: Array) -> State:
        point, (rows, root) = state.memory
        x, slack, dual = point
        eps = float(jnp.finfo(x.dtype).eps)
        present = _present(problem)
        count = jnp.maximum(jnp.sum(present), 1).astype(x.dtype)
        mismatch = jnp.where(present, _gaps(problem, x) - slack, 0)
        imbalance = problem.affine(x) / rows - dual[0] + dual[1]
        # The shift is a proximal term: it keeps the system regular and vanishes with the step.
        shift = jnp.sum(dual / slack, axis=0) + 10 * eps * root**2
        movable = jnp.broadcast_to(problem.low < problem.high, x.shape)
        solve = problem.A.solver(movable, rows * shift, problem.scale)

        def newton(target: Array) -> _Point:
            """The step towards feasibility and slack·dual = target, to first order."""
            pull = jnp.where(present, (target - dual * mismatch) / slack - dual, 0)
            dx = solve(rows * (pull[0] - pull[1] - imbalance))
            moved = jnp.where(present, jnp.stack([dx, -dx]), 0)
            return _Point(dx, moved + mismatch, pull - dual / slack * moved)

        def advance(step: _Point, fraction: float) -> tuple[_Point, Array]:
            shrink = jnp.maximum(-step.slack / slack, jnp.where(present, -step.dual / dual, 0))
            length = fraction / jnp.maximum(jnp.max(shrink), fraction)
            return jax.tree.map(lambda a, b: a + length * b, point, step), length

        mu = jnp.sum(slack * dual) / count
        predictor = newton(jnp.zeros_like(slack))
        trial, reach = advance(predictor, 1.0)
        centring = (jnp.sum(trial.slack * trial.dual) / count / mu) ** 3
        # Where the predictor is blocked early, its second-order term overshoots.
        second_order = jnp.minimum(1, 10 * reach) * predictor.slack * predictor.dual
        new, length = advance(newton(jnp.minimum(centring, 1) * mu - second_order), 0.995)

        z = problem.project(new.x)
        sound = jnp.isfinite(jnp.sum(new.x) + jnp.sum(new.dual / new.slack))
        still = jnp.all(jnp.abs(new.x - x) <= eps * jnp.max(jnp.abs(x))) & (length > 0.5)
        moved = State(z, problem.affine(z), (new, (rows, root)), still & (centring < 1e-6))
        return select(sound, moved, state._replace(halted=True))

    def _finish(self, problem: Problem[System], state: State) -> State:
        (x, slack, dual), (_, root) = state.memory
        active = _present(problem) & (slack * root[None, :] ** 2 < dual)
        return refine(problem, x, active[0] | (problem.low == problem.high), active[1])

    def _limit(self, n: int) -> int:
        return 100


def _present(problem: Problem[System]) -> Array:
    """Which lower and upper bounds get a slack. Fixed entries stay out of the iteration."""
    present = jnp.stack(problem.bounded) & (problem.low < problem.high)[None]
    return jax.lax.optimization_barrier(present)  # XLA folds sums of large constants very slowly.


def _gaps(problem: Problem[System], x: Array) -> Array:
    return jnp.stack([x - problem.low, problem.high - x])


def _scales(problem: Problem[System]) -> tuple[Array, Array]:
    """Divisors for A's rows, and the square roots of the divided diagonal.

    Scaling rows keeps the solutions but spoils monotonicity. So the rows are normalised only if
    that makes |A| more nearly symmetric, as it does where they were scaled apart before.
    """
    ones = jnp.ones_like(problem.scale)
    norms = jnp.where(problem.scale > 0, problem.scale, 1)
    column_sums = jax.linear_transpose(problem.A.absolute().matvec, ones)

    def asymmetry(rows: Array) -> Array:
        ratio = column_sums(1 / rows)[0] / (problem.scale / rows)
        return jnp.sum(jnp.where(ratio > 0, jnp.abs(jnp.log(ratio)), 0), where=problem.scale > 0)

    rows = jnp.where(2 * asymmetry(norms) < asymmetry(ones), norms, 1)
    size = jnp.abs(problem.A.diagonal)
    size = jnp.where(size > jnp.finfo(size.dtype).eps * problem.scale, size, problem.scale) / rows
    typical = jnp.max(size)
    return rows, jnp.sqrt(jnp.where(size > 0, size, jnp.where(typical > 0, typical, 1)))
