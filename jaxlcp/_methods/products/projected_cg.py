"""Projected conjugate gradients, with gradient projection as a safeguard."""

from typing import ClassVar, NamedTuple

from ..._operators import Storage, dot
from ..._support.arrays import Array, clip, epsilon, ratio
from ..._support.norms import norm
from ..iteration import LEAST_MARGIN, State
from ..preconditioner import preconditioner
from ..problem import Problem
from .product_iteration import ProductIteration, energy_unit

_SUFFICIENT = 1e-4  # With less than this share of a gradient step's gain, the directions restart.
_OVERSHOOT = 1.3  # A trial step should be a little too long, and so meet the bounds that matter.
_CHANGE = 2  # The most by which one step may change α. The best lengths have spikes.
_ARRIVAL = 4  # An entry that comes within so many roundings of the way to its bound is put on it.
_NEAR = 0.1  # At a review, so is one that this share of a gradient step would take there.


class _Search(NamedTuple):
    """Of the last step, in the `unit` of energy: its direction d, dᵀAd, and what it gained.

    Attributes:
        glide, compliance: What d, and all the steps so far, would have made of a unit of w/D that
            met no stiffness. The second is the sum of 1/λ over the eigenvalues that CG has found.
    """

    d: Array
    Ad: Array
    curvature: Array
    gain: Array
    alpha: Array
    glide: Array
    compliance: Array
    per_diagonal: Array
    unit: Array


class ProjectedCG(ProductIteration):
    """Projected conjugate gradients, for a symmetric semidefinite A, stored or not. Any bounds.

    It minimises ½zᵀAz + qᵀz, with one product in a step. With P for the projection on the bounds,
    and D for A's diagonal:

        s = z − P(z − αD⁻¹w),    d ← P(z − s + βd) − z,    z ← z + td.

    β makes d conjugate to the last, t is the minimum along d within the bounds, and α follows the
    lengths of recent steps. After a step that gains too little β is 0, which is gradient
    projection. So the residual goes to 0 whenever there is a solution.

    >>> A, q = jaxlcp.gallery.obstacle(30)
    >>> bool(jaxlcp.solve(A, q, jaxlcp.ProjectedCG()).converged)
    True
    """

    def _start(self, problem: Problem[Storage], z: Array, w: Array | None) -> State:
        xp = problem.xp
        w = problem.origin_w if w is None else w
        D = preconditioner(problem)
        zeros = xp.zeros_like(z)
        zero = xp.zeros((), z.dtype)
        unit = energy_unit(problem, z, w, D)
        search = _Search(zeros, zeros, zero, zero, zero + 1, zero, zero, 1 / D, unit)
        return State(z, w, search)

    def _step(self, problem: Problem[Storage], state: State, k: Array) -> State:
        xp = problem.xp
        z = state.z
        eps = epsilon(z)
        w = problem.affine(z) if state.w is None else state.w
        d, Ad, curvature, gain, alpha, glide, compliance, per_diagonal, unit = state.memory
        down, up = (problem.low - z) * (1 / unit), (problem.high - z) * (1 / unit)

        s = clip(alpha / unit * w * per_diagonal, -up, -down)
        gradient_gain = dot(s, w) / unit / clip(alpha, 1, None)
        conjugate = ratio(clip(dot(s, Ad), 0, None), clip(curvature, 0, None))
        beta = xp.where(gain >= _SUFFICIENT * gradient_gain, conjugate, 0)
        d = clip(xp.where((down < 0) & (up > 0), beta * d, 0) - s, down, up)
        Ad = problem.A.matvec(d)

        slope = dot(d, w) / unit
        curvature = dot(d, Ad)
        lowest = ratio(xp.maximum(-slope, 0), xp.maximum(curvature, eps * abs(slope)))
        t = problem.flow.when(
            lowest > 1, lambda: _within_bounds(problem, z, unit * d, lowest), lowest
        )
        way = (1 + _ARRIVAL * eps) * t * d
        moved = problem.project(z + t * unit * d)
        moved = problem.box.pin(moved, way <= down, way >= up)

        glide = clip(beta * glide + alpha, None, 1 / eps)
        change = xp.sqrt(clip(_OVERSHOOT * lowest, _CHANGE**-2, _CHANGE**2))
        gain = -t * (slope + t * curvature / 2)
        alpha = clip(alpha * change, eps**2, eps**-2)
        search = _Search(
            d, Ad, curvature, gain, alpha, glide, compliance + t * glide, per_diagonal, unit
        )
        return State(moved, w + t * unit * Ad, search)

    def _distance(self, problem: Problem[Storage], state: State) -> Array:
        z, w, search = state
        return search.compliance * norm(problem.residual(z, w * search.per_diagonal))

    def _refreshed(self, problem: Problem[Storage], state: State, k: Array) -> State:
        """While t < 1, entries only approach their bounds. They arrive here, unless uphill."""
        z, w, search = state

        def arrive() -> tuple[Array, Array]:
            pushed = z - _NEAR * clip(search.alpha, None, 1) * search.per_diagonal * w
            point = problem.box.pin(z, pushed <= problem.low, pushed >= problem.high)
            at_point = problem.affine(point)
            uphill = dot((point - z) / search.unit, w + at_point) > 0
            return problem.flow.when(uphill, lambda: (z, problem.affine(z)), (point, at_point))

        return State(*problem.flow.when(k > 0, arrive, (z, w)), search)


def _within_bounds(problem: Problem[Storage], z: Array, d: Array, t: Array) -> Array:
    """t, or less if z + td would pass a bound. z + d does not."""
    xp = problem.xp
    room = xp.where(d < 0, problem.low - z, xp.where(d > 0, problem.high - z, 1))
    reach = (d / room).max()
    return xp.where(t * reach > 1, ratio(1, reach), t)


class ThoroughCG(ProjectedCG, name="ProjectedCG", internal=True):
    """In place of a factorisation, it aims at about the residual that one would leave."""

    _margin: ClassVar[float] = LEAST_MARGIN
