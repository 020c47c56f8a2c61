"""When a nonlinear solve has converged. docs/mathematics.md states the rule, with these names.

A tangent alone cannot tell: beside a pole it is so steep that any residual looks small. So F itself
has to confirm each row, at a few points close by.
"""

from typing import NamedTuple, Self

import numpy as np

from .._methods import ROUNDINGS, Problem
from .._operators import Components
from .._solve.stopping.criterion import Anchor, Criterion, Tolerance, default_leeway, reciprocal
from .._solve.stopping.verdict import CANCELLED, CONVERGED, Evidence, audited
from .._support.arrays import FALSE, Array, clip, epsilon, int32, namespace
from .._support.control import when, while_loop
from .._support.pseudo_random import pseudo_random
from .._support.reductions import every, maximum
from .tangent import Tangent

_FLOOR = 0.5  # As a power of ε: no entry counts as smaller than this share of its component's.
_PROBES = 8  # Four directions, both ways. A row's slopes are unlikely to cancel in all of them.
_RADIUS = 10  # The probes go at least so many tolerances away, to get well past any zero.
_BEYOND = 4  # A probe has to get so many residuals past zero.
_TOUCHING = 1e-6  # At a double root, this share of a probe's value is a thousandth as far away.
_NOISE = 4  # The largest of a few roundings is seldom so much smaller than another.
_SHRUNK = 1.75  # As a power of ε: small enough to bare any load, and large enough to take its cube.


class Verdict(NamedTuple):
    """It is `final` if no better point need be sought, and `stalled` if rounding is in the way."""

    converged: Array
    final: Array
    stalled: Array


class _Probes(NamedTuple):
    """The most that F does nearby: to go `beyond` zero, to `change`, and to leave its tangent."""

    beyond: Array
    change: Array
    misfit: Array

    @classmethod
    def of(cls, tangent: Tangent, sizes: Array, radius: Array) -> Self:
        """Entries that a bound holds stay, or the probes of a pair would not be opposite.

        Half of the probes are also so short that they suit a tiny entry, or one beside its bound.
        """
        problem, (z, w), J, *_ = tangent
        xp = namespace(z)
        short = xp.minimum(radius * abs(z), problem.box.extent(z))
        long = xp.where(problem.box.held(z, w), 0, radius * sizes)

        def probed(last: tuple[Array, Self]) -> tuple[Array, Self]:
            k, most = last
            move = xp.where(k < _PROBES // 2, short, long) * pseudo_random(z, k // 2)
            y, v = problem.at(xp.where(k % 2 == 0, z + move, z - move))
            found = -xp.sign(w) * v, abs(v - w), abs(v - w - J.matvec(y - z))
            finite = (xp.where(xp.isfinite(v), x, 0) for x in found)
            return k + 1, cls(*map(xp.maximum, most, finite))

        zero = xp.zeros_like(z)
        first = int32(0), cls(zero, zero, zero)
        return while_loop(lambda last: last[0] < _PROBES, probed, first)[1]

    @property
    def confirmed(self) -> Array:
        """For each row, the largest |w| at which it has a zero close by."""
        return namespace(self.beyond).maximum(self.beyond / _BEYOND, _TOUCHING * self.change)


def judge(tangent: Tangent, tolerance: Tolerance, stepped: Array, gained: Array) -> Verdict:
    """`stepped` says that the point is not the start, and `gained` that a step was of use."""
    z = tangent.point.z
    xp = namespace(z)
    asked = tolerance.relative(z.dtype)
    rtol = 0.0 if asked is None else asked
    radius = clip(xp.asarray(_RADIUS * rtol, z.dtype), default_leeway(z.dtype), None)

    def examined() -> Verdict:
        components = tangent.components()
        sizes = _sizes(tangent, components)
        terms = tangent.J.magnitude(sizes)
        probes = _Probes.of(tangent, sizes, radius)

        def holds(force: Array, share: Array | float) -> Array:
            return _all_within(tangent, xp.minimum(force, probes.confirmed), share)

        rounding = ROUNDINGS * epsilon(z)
        noise = rounding * terms + _NOISE * probes.misfit
        # In float32 a whole time step can be below the rounding, so a start has to be exact.
        least = xp.where(stepped | (z.dtype == np.float64), rounding, 0).astype(z.dtype)
        exhausted = ~gained | holds(least * terms, least)
        excused = exhausted & tolerance.is_lenient
        rows = holds(rtol * terms + xp.where(excused, noise, 0), rtol)
        whole = _as_linear(tangent, components, tolerance, excused, exhausted)
        doubt = rows & excused & (whole != CONVERGED)
        unloaded = when(doubt, lambda: _is_scale_free(tangent, radius), FALSE)
        converged = rows & ((whole == CONVERGED) | unloaded) & (asked is not None)
        final = converged & (exhausted | (not tolerance.is_lenient))
        return Verdict(converged, final, exhausted & holds(noise, rounding) & (whole != CANCELLED))

    # No probe changes a row by much more than this, so none could confirm a larger residual.
    near = _all_within(tangent, radius * tangent.J.magnitude(_sizes(tangent, Components())), radius)
    verdict = when(near, examined, Verdict(FALSE, FALSE, FALSE))
    if tolerance.atol is None:
        return verdict
    met = tangent.problem.residual(tangent.point) <= tolerance.atol
    return verdict._replace(converged=verdict.converged | met, final=verdict.final | met)


def _sizes(tangent: Tangent, components: Components) -> Array:
    """|z|, with a floor: an entry that should be 0 is left with the rounding of the others."""
    z = tangent.point.z
    plain, balanced = components.peaks(z, tangent.columns * z)
    return abs(z) + epsilon(z) ** _FLOOR * namespace(z).minimum(plain, balanced / tangent.columns)


def _all_within(tangent: Tangent, force: Array, share: Array | float) -> Array:
    """Whether each |w| is at most `force`, or presses z on a bound within this `share` of it."""
    z, w = tangent.point
    box = tangent.problem.box
    gap = namespace(z).where(w > 0, z - box.low, box.high - z)
    return every((abs(w) <= force) | (gap <= share * abs(z)))


def _as_linear(
    tangent: Tangent, components: Components, tolerance: Tolerance, excused: Array, exhausted: Array
) -> Array:
    """The verdict of `solve` on the tangent LCP, whose leeway is its tolerance if so `excused`."""
    problem, (z, w), J, *_ = tangent
    xp = namespace(z)
    rtol = tolerance.relative(z.dtype)
    if tolerance.is_lenient:
        limits = np.array([default_leeway(z.dtype), rtol], z.dtype)
        tolerance = Tolerance(default=xp.where(excused, *limits))
    else:
        tolerance = Tolerance(rtol=xp.asarray(0 if rtol is None else rtol, z.dtype))
    lcp = Problem(J, J.magnitude(xp.ones_like(z)), w - J.matvec(z), problem.box, components)
    criterion = Criterion.of(lcp, tolerance)
    criterion = criterion._replace(anchor=_loaded(criterion.anchored(), lcp, z))
    return audited(criterion, z, w, Evidence(criterion.whole_errors(z, w), exhausted))[0]


def _loaded(anchor: Anchor, lcp: Problem, z: Array) -> Anchor:
    """With the load on the rows that are free at z, if that is more than the anchor's residual.

    A tangent that is not monotone can have the anchor for another solution, with no residual.
    """
    xp = lcp.xp
    borne = xp.where(lcp.constraints.free(z, z), anchor.w, 0)
    free = lcp.components.norms(borne * anchor.weight, borne)
    loaded = free[0] > 0
    reference, load = (
        xp.where(loaded & anchor.solves, new, xp.maximum(old, new))
        for old, new in zip((anchor.reference, anchor.load), free, strict=True)
    )
    return anchor._replace(
        reference=reference,
        load=load,
        trivial=anchor.trivial & ~loaded,
        per_total=xp.minimum(anchor.per_total, reciprocal(reference.max())),
    )


def _is_scale_free(tangent: Tangent, radius: Array) -> Array:
    """Whether a tiny multiple of z solves the problem too, as prices with no unit do.

    The tangent then has no load for a residual to be small beside. Nor has it if rounding hides the
    load, as it does on a very fine mesh or once z has run away. But at a tiny z such a load shows.
    """
    z = tangent.point.z
    point = tangent.problem.at(z * (epsilon(z) ** _SHRUNK / clip(maximum(abs(z)), 1, None)))
    shrunk = tangent._replace(point=point)
    return _all_within(shrunk, _Probes.of(shrunk, abs(point.z), radius).confirmed, radius)
