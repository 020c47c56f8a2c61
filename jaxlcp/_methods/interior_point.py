"""Mehrotra's predictor-corrector method for monotone problems."""

from typing import ClassVar, NamedTuple

import jax
from jax import Array

from .._linear import System
from .._support.arrays import clip, epsilon
from .._support.control import select, while_loop
from .base import Direct, State
from .newton import polish
from .problem import Problem
from .scaling import Scaling

_FRACTION = 0.995  # Of the way to the boundary.
_COMPLIANCE = 3.0  # What is assumed where it is not measured.


class _Point(NamedTuple):
    """x, and a (2, n) array each of slacks and multipliers, for the lower and the upper bounds."""

    x: Array
    slack: Array
    dual: Array


class _Path(NamedTuple):
    """`caution` is a proximal weight, which grows while steps are blocked."""

    point: _Point
    scaling: Scaling
    first_mu: Array
    caution: Array


class InteriorPoint(Direct):
    """An infeasible-start interior-point method, for any bounds and a sparse matrix of any size.

    It is meant for monotone problems (zᵀAz ≥ 0), singular ones included. An iteration is one
    factorisation, and the result is polished by solves on the bounds found active. A start near the
    boundary would jam, so `z0` is of use only if it is a solution.

    >>> solution = jaxlcp.solve([[1, 1], [1, 1]], [-1, -1], jaxlcp.InteriorPoint())
    >>> round(float(solution.z.sum()), 12)
    1.0
    """

    _margin: ClassVar[float] = 1e-3

    def _start(self, problem: Problem[System], z: Array, w: Array | None) -> State:
        xp = problem.xp
        x = problem.project(xp.zeros_like(z))
        present, gaps = _present(problem), _gaps(problem, x)
        rows, root = scaling = Scaling.of(problem)
        force = problem.affine(x) / rows / root
        size = abs(clip(force, -gaps[1] * root, gaps[0] * root)).max()
        size = xp.where(size > 0, size, 1)
        reach = size * _compliance(problem, scaling, clip(force / size, -1, 1))
        # In balanced units every product slack·dual starts at size·reach. A far bound, or a large w
        # that holds x at its bound, then costs nothing.
        roots = root[None, :]
        far, pushed = gaps * roots, xp.stack([force, -force])
        slack = xp.where(far > reach, far, reach * (size / xp.maximum(size, pushed)))
        dual = xp.where(present, size * (reach / slack) * roots, 0)
        point = _Point(x, xp.where(present, slack / roots, 1), dual)
        path = _Path(point, scaling, size * reach, xp.zeros_like(size))
        return super()._start(problem, z, w)._replace(memory=path)

    def _step(self, problem: Problem[System], state: State, k: Array) -> State:
        path, xp, eps = state.memory, problem.xp, epsilon(state.z)
        (x, _, dual), root = path.point, path.scaling.root
        step, length, mu = _direction(problem, path)
        new = _Point(*(a + length * b for a, b in zip(path.point, step, strict=True)))
        sound = xp.isfinite(new.x.sum() + (new.dual / new.slack).sum())
        new, length = select(sound, (new, length), (path.point, xp.zeros_like(length)))

        most = max(1e-9, 100 * eps)
        raised = clip(100 * path.caution, 100 * eps, most)
        size = (root * problem.extent(x)).max()
        wild = ~(abs(root * step.x).max() < size)
        caution = xp.where((length < 0.1) & (wild | (length < 1e-6)), raised, path.caution / 10)
        stuck = (length < 1e-6) & (path.caution >= most)
        spent = mu < eps**1.5 * size * (dual / root[None, :]).max()
        still = (
            (abs(new.x - x) <= eps * xp.maximum(abs(x), size / root)).all()
            & (length > 0.5)
            & (mu < eps * path.first_mu)
        )
        z = problem.project(new.x)
        return State(
            z, problem.affine(z), path._replace(point=new, caution=caution), stuck | spent | still
        )

    def _finish(self, problem: Problem[System], state: State) -> State:
        (x, slack, dual), (_, root), *_ = state.memory
        # Slacks and multipliers are each compared with the largest of their kind.
        size = (root * problem.extent(x)).max()
        ratio = problem.xp.maximum(size / (dual / root[None, :]).max(), 1)
        active = _present(problem) & (slack * root[None, :] ** 2 < dual * ratio)
        return polish(problem, x, (active[0] | ~_movable(problem), active[1]), rounds=8)

    def _limit(self, n: int) -> int:
        return 400


def _direction(problem: Problem[System], path: _Path) -> tuple[_Point, Array, Array]:
    """A step, how much of it can be taken, and the mean product slack·dual before it."""
    (x, slack, dual), (rows, root) = path.point, path.scaling
    xp, eps, present = problem.xp, epsilon(x), _present(problem)
    count = xp.maximum(present.sum(), 1).astype(x.dtype)
    mu = (slack * dual).sum() / count
    mismatch = xp.where(present, _gaps(problem, x) - slack, 0)
    imbalance = problem.affine(x) / rows - dual[0] + dual[1]
    # The shift is a proximal term: it keeps the system regular and vanishes with the step. Rows
    # with no diagonal of their own need more at first, and can end with less.
    fading = clip(1e-6 * mu / path.first_mu, eps / 2, max(1e-10, 10 * eps))
    proximal = xp.where(_is_weak(problem, path.scaling), fading, 10 * eps) + path.caution
    shift = rows * ((dual / slack).sum(axis=0) + proximal * root**2)
    solve = problem.A.solver(_movable(problem), shift, problem.scale)

    def newton(target: Array) -> _Point:
        """The step towards feasibility and slack·dual = target, to first order."""
        pull = xp.where(present, (target - dual * mismatch) / slack - dual, 0)
        dx = solve(rows * (pull[0] - pull[1] - imbalance))
        moved = xp.where(present, xp.stack([dx, -dx]), 0)
        return _Point(dx, moved + mismatch, pull - dual / slack * moved)

    def room(step: _Point, fraction: float) -> Array:
        shrink = xp.maximum(-step.slack / slack, xp.where(present, -step.dual / dual, 0))
        return fraction / xp.maximum(shrink.max(), fraction)

    def products(step: _Point, length: Array) -> Array:
        return (slack + length * step.slack) * (dual + length * step.dual)

    predictor = newton(xp.zeros_like(slack))
    reach = room(predictor, 1.0)
    goal = mu * xp.minimum(products(predictor, reach).sum() / count / mu, 1) ** 3
    goal = xp.where(mu > 0, goal, 0)
    # Where the predictor is blocked early, its second-order term overshoots.
    target = goal - xp.minimum(1, 10 * reach) * predictor.slack * predictor.dual

    def recentre(carry: tuple[Array, Array, _Point, Array]) -> tuple[Array, Array, _Point, Array]:
        """Gondzio's corrector: bring the products that block a longer step back near the goal."""
        left, target, step, length = carry
        trial = products(step, xp.minimum(1.5 * length + 0.2, 1))
        target = target + xp.maximum(clip(trial, 0.1 * goal, 10 * goal) - trial, -10 * goal)
        other = newton(target)
        longer = room(other, _FRACTION)
        return select(
            longer > 1.01 * length, (left - 1, target, other, longer), (0 * left, *carry[1:])
        )

    step = newton(target)
    first = xp.int32(2), target, step, room(step, _FRACTION)
    *_, step, length = while_loop(lambda carry: (carry[0] > 0) & (carry[3] < 0.5), recentre, first)
    return step, length, mu


def _compliance(problem: Problem[System], scaling: Scaling, force: Array) -> Array | float:
    """How far a unit force moves x, in balanced units.

    On a fine mesh that is very far, and a start that falls short of it costs dozens of steps. One
    that overshoots, as this measure does for a singular matrix, costs accuracy.
    """
    if not problem.A.is_precise or _is_weak(problem, scaling).any():
        return _COMPLIANCE
    rows, root = scaling
    solve = problem.A.solver(_movable(problem), 1e-13 * rows * root**2, problem.scale)
    moved = abs(root * solve(rows * root * force)).max()
    return max(moved, 1.0) if moved < 1e11 else _COMPLIANCE


def _is_weak(problem: Problem[System], scaling: Scaling) -> Array:
    return problem.diagonal <= 1e-6 * scaling.rows * scaling.root**2


def _movable(problem: Problem[System]) -> Array:
    return problem.xp.broadcast_to(problem.low < problem.high, problem.q.shape)


def _present(problem: Problem[System]) -> Array:
    """Which lower and upper bounds get a slack. Fixed entries stay out of the iteration."""
    present = problem.xp.stack(problem.bounded) & _movable(problem)[None]
    # XLA folds sums of large constants very slowly.
    return jax.lax.optimization_barrier(present) if isinstance(present, Array) else present


def _gaps(problem: Problem[System], x: Array) -> Array:
    return problem.xp.stack([x - problem.low, problem.high - x])
