"""When a nonlinear solve has converged. docs/mathematics.md states the rule, with these names.

A tangent alone cannot tell: beside a pole it is so steep that any residual looks small. So F itself
has to confirm each row, at a few points close by.
"""

from typing import NamedTuple, Self

import numpy as np

from .._methods import ROUNDINGS, Problem
from .._operators import Components
from .._solve.stopping.criterion import Criterion, Tolerance, default_leeway
from .._solve.stopping.verdict import CANCELLED, CONVERGED, Evidence, audited
from .._support.arrays import FALSE, Array, clip, epsilon, int32, namespace
from .._support.control import when, while_loop
from .._support.pseudo_random import pseudo_random
from .._support.reductions import maximum
from .jacobian import Jacobian
from .problem import Nonlinear, Point

_FLOOR = 0.5  # As a power of ε: no entry counts as smaller than this share of the largest.
_PROBES = 8  # Four directions, both ways. A row's slopes are unlikely to cancel in all of them.
_BEYOND = 4  # A probe has to get so many residuals past zero.
_TOUCHING = 1e-6  # At a double root, a residual this far below a probe's is a thousandth as far away.
_NOISE = 4  # The largest of a few roundings is seldom so much smaller than another.
_MARGIN = 1e-4  # The share of the default tolerance that is sought, which costs a step at most.
_SHRUNK = 1.75  # As a power of ε: small enough to bare any load, and large enough to take its cube.


class Verdict(NamedTuple):
    """A point is `final` if no better one need be sought, and `stalled` if rounding is in the way."""

    converged: Array
    final: Array
    stalled: Array


class _Probes(NamedTuple):
    """The most that F has done at the probes: to go `beyond` zero, to change, to leave its tangent."""

    beyond: Array
    change: Array
    misfit: Array

    @classmethod
    def of(cls, problem: Nonlinear, point: Point, J: Jacobian, radius: Array | float) -> Self:
        z, w = point
        xp = namespace(z)
        reach = radius * _sizes(z)

        def probed(last: tuple[Array, Self]) -> tuple[Array, Self]:
            k, most = last
            move = reach * pseudo_random(z, k // 2)
            y, v = problem.at(xp.where(k % 2 == 0, z + move, z - move))
            found = -xp.sign(w) * v, abs(v - w), abs(v - w - J.matvec(y - z))
            found = (xp.where(xp.isfinite(v), x, 0) for x in found)
            return k + 1, cls(*map(xp.maximum, most, found))

        zero = xp.zeros_like(z)
        first = int32(0), cls(zero, zero, zero)
        return while_loop(lambda last: last[0] < _PROBES, probed, first)[1]

    @property
    def confirmed(self) -> Array:
        """The largest |w| for which each row has a zero close by."""
        return namespace(self.beyond).maximum(self.beyond / _BEYOND, _TOUCHING * self.change)


def _sizes(z: Array) -> Array:
    return abs(z) + epsilon(z) ** _FLOOR * maximum(abs(z))


def _all_within(problem: Nonlinear, point: Point, force: Array, share: Array | float) -> Array:
    """Whether each |w| is at most `force`, or presses z on a bound within this share of its size."""
    z, w = point
    gap = namespace(z).where(w > 0, z - problem.box.low, problem.box.high - z)
    return ~maximum(~((abs(w) <= force) | (gap <= share * _sizes(z))))


def judge(
    problem: Nonlinear, point: Point, J: Jacobian, tolerance: Tolerance, stepped: Array, gained: Array
) -> Verdict:
    """`stepped` says that the point is not the start, and `gained` that the last step was of use."""
    z = point.z
    xp = namespace(z)
    eps = epsilon(z)
    named = tolerance.relative(z.dtype)
    rtol = ROUNDINGS * eps if named is None else named
    radius = clip(xp.asarray(10 * rtol, z.dtype), default_leeway(z.dtype), None)
    terms = J.magnitude(_sizes(z))
    rounding = ROUNDINGS * eps * terms
    exhausted = stepped & (~gained | _all_within(problem, point, rounding, eps))

    def examined() -> Verdict:
        probes = _Probes.of(problem, point, J, radius)

        def holds(force: Array, share: Array | float = rtol) -> Array:
            return _all_within(problem, point, xp.minimum(force, probes.confirmed), share)

        noise = rounding + _NOISE * probes.misfit
        excused = exhausted & tolerance.is_lenient
        rows = holds(rtol * terms + xp.where(excused, noise, 0))
        whole = _as_linear(problem, point, J, tolerance, excused, exhausted)
        doubt = rows & excused & (whole != CONVERGED)
        unloaded = when(doubt, lambda: _is_scale_free(problem, point, J, radius), FALSE)
        converged = rows & ((whole == CONVERGED) | unloaded) & (named is not None)
        sharp = holds(_MARGIN * rtol * terms, _MARGIN * rtol)
        final = converged & (sharp | exhausted | (not tolerance.is_lenient))
        return Verdict(converged, final, exhausted & holds(noise) & (whole != CANCELLED))

    # Whatever `holds` is confirmed by a probe, and none changes a row by much more than this.
    near = _all_within(problem, point, radius * terms, radius)
    verdict = when(near, examined, Verdict(FALSE, FALSE, FALSE))
    met = FALSE if tolerance.atol is None else problem.residual(point) <= tolerance.atol
    return verdict._replace(converged=verdict.converged | met, final=verdict.final | met)


def linearised(problem: Nonlinear, point: Point, J: Jacobian) -> Problem[Jacobian]:
    """The LCP that has the same w and the same slopes at this point."""
    z, w = point
    scale = J.magnitude(namespace(z).ones_like(z))
    return Problem(J, scale, w - J.matvec(z), problem.box, Components())


def _as_linear(
    problem: Nonlinear, point: Point, J: Jacobian, tolerance: Tolerance, excused: Array, exhausted: Array
) -> Array:
    """The verdict of `solve`. If the rows' own noise is `excused`, its leeway is the tolerance."""
    dtype = point.z.dtype
    if tolerance.is_lenient:
        limits = np.array([default_leeway(dtype), tolerance.relative(dtype)], dtype)
        tolerance = Tolerance(default=namespace(point.z).where(excused, *limits))
    criterion = Criterion.of(linearised(problem, point, J), tolerance)
    return audited(criterion, *point, Evidence(criterion.whole_errors(*point), exhausted))[0]


def _is_scale_free(problem: Nonlinear, point: Point, J: Jacobian, radius: Array) -> Array:
    """Whether a tiny multiple of z solves the problem too, as prices with no unit do.

    The tangent then has no load for a residual to be small beside. Nor has it if rounding hides the
    load, as it does on a very fine mesh or once z has run away. But at a tiny z such a load shows.
    """
    z = point.z
    shrunk = problem.at(z * (epsilon(z) ** _SHRUNK / clip(maximum(abs(z)), 1, None)))
    return _all_within(problem, shrunk, _Probes.of(problem, shrunk, J, radius).confirmed, radius)
