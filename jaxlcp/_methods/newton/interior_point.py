"""Mehrotra's predictor-corrector method for monotone problems, with Gondzio's correctors."""

from typing import ClassVar, NamedTuple

import jax

from ..._linear import System
from ..._support.arrays import TRUE, Array, clip, epsilon
from ..._support.control import select, when, while_loop
from ..._support.reductions import maxima, maximum, sums, total
from ..direct import DirectState, Finishing
from ..problem import Problem
from .scaling import Scaling
from .steps import polish

_FRACTION = 0.995  # Of the way to the boundary.
_SOLVES = 4  # With one factorisation: the predictor, the corrector, and two to restore centrality.
_LONG, _SHORT, _BLOCKED = 0.5, 0.1, 1e-6  # Step lengths: enough, suspect, and none at all.
_CENTRAL = 10  # A product slack·dual within this factor of the goal needs no correction.
_WEAK = 1e-6  # A balanced diagonal entry below this is as good as none.
_WEAK_SHIFT, _MAX_SHIFT = 1e-10, 1e-9  # Proximal weights that the polish can still undo.
# How far a unit force moves x: as assumed, as assumed of a singular matrix, and the most measured.
_COMPLIANCE, _SINGULAR_COMPLIANCE, _MAX_COMPLIANCE = 3.0, 100.0, 1e13
# A blocked step this many times as long as x shows that the start was too near. The next start
# reaches beyond that step by the second factor, but no further than the third times the load.
_FAR, _OVERREACH, _MAX_REACH = 30, 10, 1e8
_LATE = 1e-12  # Once μ has fallen by this factor, a long step is only rounding.
_SURGE = 100  # A step that multiplies μ by this has run along a null vector. It needs more shift.
_COMPLEMENTARY = 1.75  # As a power of ε. A degenerate pair's residual is the root of its product.


class _Point(NamedTuple):
    """x, and the slacks and multipliers of the lower bounds; with upper ones, in two rows."""

    x: Array
    slack: Array
    dual: Array

    @property
    def gap(self) -> Array:
        return (self.slack * self.dual).sum()


class _Path(NamedTuple):
    """`load` and `reach` are those of the start. `proximal` grows while steps are blocked."""

    point: _Point
    scaling: Scaling
    load: Array
    reach: Array
    proximal: Array

    @property
    def first_mu(self) -> Array:
        return self.load * self.reach


class Options(NamedTuple):
    """Safeguards that save steps on hard problems, but lengthen a program that holds them.

    Attributes:
        measures_reach: Two solves find how far x has to go, and the start lies that far out.
        restarts: If a blocked step shows that it has to go much further, the path starts afresh.
        rejects_surges: A step along a null vector is not taken, and the next gets more shift.
    """

    measures_reach: bool = False
    restarts: bool = False
    rejects_surges: bool = False


class InteriorPoint(Finishing):
    """An infeasible-start interior-point method, for any bounds and a sparse matrix of any size.

    It is meant for monotone problems (zᵀAz ≥ 0), singular ones included. An iteration is one
    factorisation, and the result is polished by solves on the bounds found active. A start near the
    boundary would jam, so `z0` is of use only if it is a solution.

    >>> solution = jaxlcp.solve([[1, 1], [1, 1]], [-1, -1], jaxlcp.InteriorPoint())
    >>> round(float(solution.z.sum()), 12)
    1.0
    """

    _margin: ClassVar[float] = 1e-3
    _options: ClassVar[Options] = Options()

    def _start(self, problem: Problem[System], z: Array, w: Array) -> DirectState:
        force, load = _load(problem, scaling := Scaling.of(problem))
        compliance = _COMPLIANCE
        if self._options.measures_reach:
            compliance = _compliance(problem, scaling, clip(force / load, -1, 1))
        return DirectState(z, w, _departure(problem, scaling, load * compliance))

    def _step(self, problem: Problem[System], state: DirectState, k: Array) -> DirectState:
        path: _Path = state.memory
        xp = problem.xp
        eps = epsilon(state.z)
        step, length, mu = _direction(problem, path)
        x = path.point.x
        stride = path.scaling.root * abs(step.x)
        felt = xp.where(length * abs(step.x) > eps * abs(x), length * stride, 0)
        size, force, stride, felt = maxima(*_sizes(problem, path), stride, felt)
        sound = xp.isfinite(length + stride)
        moved = _Point(*(a + length * b for a, b in zip(path.point, step, strict=True)))
        most = max(_MAX_SHIFT, 100 * eps)
        if self._options.rejects_surges:
            sound &= (moved.gap <= _SURGE * path.point.gap) | (path.proximal >= most)
        new, taken = select(sound, (moved, length), (path.point, xp.zeros_like(length)))

        wild = (taken < _BLOCKED) | (taken < _SHORT) & ~(stride < size)
        proximal = xp.where(wild, clip(100 * path.proximal, 100 * eps, most), path.proximal / 10)
        stuck = (taken < _BLOCKED) & (path.proximal >= most)
        # Complementarity is well below the rounding, or x no longer moves though it is free to.
        done = mu < eps**_COMPLEMENTARY * size * xp.maximum(force, eps * size)
        done |= (felt <= eps * size) & (taken > _LONG) & (mu < eps * path.first_mu)
        z = problem.project(new.x)
        onward = path._replace(point=new, proximal=proximal)
        stepped = DirectState(z, problem.affine(z), onward, stuck | done)
        if not self._options.restarts:
            return stepped

        def restart() -> DirectState:
            reach = xp.minimum(_OVERREACH * stride, _MAX_REACH * path.load)
            return state._replace(memory=_departure(problem, path.scaling, reach))

        return when((length < _SHORT) & _has_fallen_short(path, mu, size, stride), restart, stepped)

    def _finish(self, problem: Problem[System], state: DirectState) -> DirectState:
        (x, slack, dual), (_, root), *_ = state.memory
        # Slacks and multipliers are each compared with the largest of their kind.
        size, force = maxima(*_sizes(problem, state.memory))
        ratio = problem.xp.maximum(size / force, 1)
        active = _present(problem) & (slack * _sides(problem, root, root) ** 2 < dual * ratio)
        at_lower, at_upper = (active, active & False) if problem.box.upper is None else active
        last = polish(problem, x, (at_lower | ~_movable(problem), at_upper))
        return last._replace(memory=state.memory, halted=state.halted, exhausted=TRUE)

    def _limit(self, n: int) -> int:
        return 400


class WatchfulInteriorPoint(InteriorPoint, name="InteriorPoint", internal=True):
    """With all the options. Once the tolerance is met, it soon gives up on its own margin."""

    _options: ClassVar[Options] = Options(measures_reach=True, restarts=True, rejects_surges=True)
    _lingering: ClassVar[int | None] = 8


def _load(problem: Problem[System], scaling: Scaling) -> tuple[Array, Array]:
    """w at the origin in balanced units, and the largest part of it that no bound takes up."""
    x = problem.origin
    rows, root = scaling
    force = problem.origin_w / rows / root
    load = maximum(abs(clip(force, (x - problem.high) * root, (x - problem.low) * root)))
    return force, problem.xp.where(load > 0, load, 1)


def _departure(problem: Problem[System], scaling: Scaling, reach: Array) -> _Path:
    """The start for an x that is expected to move this far, in balanced units.

    Every product slack·dual is load·reach. A far bound, or a large w that holds x at its bound,
    then costs nothing.
    """
    xp = problem.xp
    x = problem.origin
    present = _present(problem)
    force, load = _load(problem, scaling)
    root = _sides(problem, scaling.root, scaling.root)
    far = _gaps(problem, x) * root
    pushed = _signed(problem, force)
    slack = xp.where(far > reach, far, reach * (load / xp.maximum(load, pushed)))
    dual = xp.where(present, load * (reach / slack) * root, 0)
    point = _Point(x, xp.where(present, slack / root, 1), dual)
    return _Path(point, scaling, load, reach, xp.zeros_like(load))


def _has_fallen_short(path: _Path, mu: Array, size: Array, stride: Array) -> Array:
    """Whether x has much further to go than the start allowed for. It would creep all the way."""
    early = (mu > _LATE * path.first_mu) & (path.reach < _MAX_REACH * path.load)
    return early & (stride > _FAR * clip(size, path.reach, None))


class _Trial(NamedTuple):
    """The step of the k-th solve and its length, the μ that it aims at, and the next target."""

    k: Array
    step: _Point
    length: Array
    goal: Array
    target: Array


def _direction(problem: Problem[System], path: _Path) -> tuple[_Point, Array, Array]:
    """A step, how much of it can be taken, and the mean product slack·dual before it."""
    x, slack, dual = path.point
    rows, root = path.scaling
    xp = problem.xp
    eps = epsilon(x)
    present = _present(problem)
    count, gap = sums(present.astype(x.dtype), slack * dual)
    mu = gap / xp.maximum(count, 1)
    ratio = dual / slack
    mismatch = xp.where(present, _gaps(problem, x) - slack, 0)
    imbalance = problem.affine(x) / rows - _net(dual, -1)
    # The shift is a proximal term: it keeps the system regular and vanishes with the step. Rows
    # with no diagonal of their own need more at first, and can end with less.
    fading = clip(_WEAK * mu / path.first_mu, eps / 2, max(_WEAK_SHIFT, 10 * eps))
    proximal = xp.where(_is_weak(problem, path.scaling), fading, 10 * eps) + path.proximal
    shift = rows * (_net(ratio, 1) + proximal * root**2)
    solve = problem.A.solver(_movable(problem), shift, problem.scale)

    def newton(target: Array) -> _Point:
        """The step towards feasibility and slack·dual = target, to first order."""
        pull = xp.where(present, (target - dual * mismatch) / slack - dual, 0)
        dx = solve(rows * (_net(pull, -1) - imbalance))
        moved = xp.where(present, _signed(problem, dx), 0)
        return _Point(dx, moved + mismatch, pull - ratio * moved)

    def after(last: _Trial) -> _Trial:
        step = newton(last.target)
        predicts = last.k == 0
        fraction = xp.where(predicts, 1, xp.asarray(_FRACTION, x.dtype))
        shrink = maxima(-step.slack / slack, xp.where(present, -step.dual / dual, 0))
        length = fraction / xp.maximum(xp.maximum(*shrink), fraction)
        # A corrector of centrality looks beyond the step.
        ahead = xp.where(predicts, length, xp.minimum(1.5 * length + 0.2, 1))
        products = (slack + ahead * step.slack) * (dual + ahead * step.dual)
        goal = xp.where(predicts, mu * xp.fmin(total(products) / gap, 1) ** 3, last.goal)
        # Where the predictor is blocked early, its second-order term overshoots.
        mehrotra = goal - xp.minimum(1, length / _SHORT) * step.slack * step.dual
        outliers = clip(products, goal / _CENTRAL, goal * _CENTRAL) - products
        gondzio = last.target + xp.maximum(outliers, -_CENTRAL * goal)
        return _Trial(last.k + 1, step, length, goal, select(predicts, mehrotra, gondzio))

    def is_kept(before: _Trial, last: _Trial) -> Array:
        """A corrector of centrality has to have lengthened the step."""
        return (last.k <= 2) | (last.length > 1.01 * before.length)

    def goes_on(trials: tuple[_Trial, _Trial]) -> Array:
        k = trials[1].k
        length = trials[1].length
        return (k < 2) | (k < _SOLVES) & is_kept(*trials) & (length < _LONG)

    first = _Trial(xp.int32(0), path.point, mu, mu, xp.zeros_like(slack))
    before, last = while_loop(goes_on, lambda trials: (trials[1], after(trials[1])), (first, first))
    kept = select(is_kept(before, last), last, before)
    return kept.step, kept.length, mu


def _sizes(problem: Problem[System], path: _Path) -> tuple[Array, Array]:
    """The extent of x and the multipliers, in balanced units."""
    x, _, dual = path.point
    root = path.scaling.root
    return root * problem.box.extent(x), dual / _sides(problem, root, root)


def _compliance(problem: Problem[System], scaling: Scaling, force: Array) -> Array:
    """How far a unit force moves x, in balanced units.

    On a fine mesh that is very far, and a start that falls short of it costs dozens of steps. So
    does one that overshoots, as this measure would by a null vector. A second solve shows one.
    """
    xp = problem.xp
    rows, root = scaling

    def measured() -> Array:
        shift = rows * root**2 / _MAX_COMPLIANCE
        solve = problem.A.solver(_movable(problem), shift, problem.scale)
        moved = abs(first := root * solve(rows * root * force)).max()
        again = abs(root * solve(rows * root * first)).max() / moved
        return xp.where(again < _MAX_COMPLIANCE / 2, xp.maximum(moved, 1), _SINGULAR_COMPLIANCE)

    assumed = xp.asarray(_COMPLIANCE, force.dtype)
    return when(~maximum(_is_weak(problem, scaling)), measured, assumed)


def _is_weak(problem: Problem[System], scaling: Scaling) -> Array:
    return problem.diagonal <= _WEAK * scaling.rows * scaling.root**2


def _movable(problem: Problem[System]) -> Array:
    return problem.xp.broadcast_to(problem.low < problem.high, problem.q.shape)


def _sides(problem: Problem[System], lower: Array, upper: Array) -> Array:
    return lower if problem.box.upper is None else problem.xp.array([lower, upper])


def _present(problem: Problem[System]) -> Array:
    """Which bounds get a slack. Fixed entries stay out of the iteration."""
    present = _sides(problem, *(side & _movable(problem) for side in problem.box.sides(problem.q)))
    # XLA folds sums of large constants very slowly.
    return jax.lax.optimization_barrier(present) if isinstance(present, jax.Array) else present


def _gaps(problem: Problem[System], x: Array) -> Array:
    return _sides(problem, x - problem.low, problem.high - x)


def _signed(problem: Problem[System], v: Array) -> Array:
    return _sides(problem, v, -v)


def _net(sides: Array, sign: int) -> Array:
    """What the lower bounds contribute, plus or minus the upper ones' part."""
    return sides if sides.ndim == 1 else sides[0] + sign * sides[1]
