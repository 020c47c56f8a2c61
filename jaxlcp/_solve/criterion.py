"""The one stopping rule, by which every method is judged."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._methods import Problem
from .._operators import Vector, dot, rowwise
from .._support.arrays import clip, epsilon, norm, power_of_two

RTOL_64, RTOL_32 = 1e-8, 1e-6
"""The default relative tolerances, in float64 and in float32."""

ROUNDINGS = 8
"""A row's residual is wrong by at most about this many roundings of its terms."""


class Tolerance(NamedTuple):
    """The caller's tolerances. If both are None, the other two replace the dtype's defaults.

    Attributes:
        default: The relative tolerance.
        leeway: The largest relative error that may be put down to rounding.
    """

    atol: ArrayLike | None = None
    rtol: ArrayLike | None = None
    default: ArrayLike | None = None
    leeway: ArrayLike | None = None

    @property
    def is_lenient(self) -> bool:
        return self.atol is None and self.rtol is None


class Errors(NamedTuple):
    """The residual's norm in each of the two senses; None where the rule does not use it."""

    absolute: Array | None
    relative: Array | None

    @property
    def leading(self) -> Array:
        """The one by which progress is measured."""
        error = self.absolute if self.relative is None else self.relative
        assert error is not None
        return error

    def with_relative(self, change: Callable[[Array], Array]) -> "Errors":
        return self if self.relative is None else self._replace(relative=change(self.relative))


class Anchor(NamedTuple):
    """The trivial guess (z, w) that a component's error is compared with.

    It is the origin, or the corner of the box if that has the smaller residual. The corner moves
    with the bounds, so shifting unknowns and their bounds cannot enlarge the tolerance.

    Attributes:
        reference, load: Its scaled and its unscaled residual, over each row's component.
        trivial: The origin solves the row's component.
    """

    z: Array
    w: Array
    reference: Array
    load: Array
    trivial: Array

    @classmethod
    def of(cls, problem: Problem[Any], origin_w: Array, weight: Array) -> Self:
        xp = problem.xp

        def at(z: Array, w: Array) -> Self:
            residual = problem.residual(z, w * weight)
            reference, load = map(problem.components.norm, (residual, residual / weight))
            return cls(z, w, reference, load, reference == 0)

        anchor = origin = at(problem.origin, origin_w)
        if problem.lower is not None:
            corner = at(problem.corner, problem.affine(problem.corner))
            nearer = (corner.reference < origin.reference) & (corner.load < origin.load)
            anchor = jax.tree.map(lambda x, y: xp.where(nearer, x, y), corner, origin)

        def positive(size: Array, at_origin: Array) -> Array:
            """Where the guess is a solution, any residual is an error: take a strict unit."""
            size = xp.where(size > 0, size, epsilon(size) * at_origin)
            least = xp.where(size > 0, size, np.inf).min()
            return xp.where(size > 0, size, xp.where(least < np.inf, least, 1))

        return anchor._replace(
            reference=positive(anchor.reference, origin.reference),
            load=positive(anchor.load, origin.load),
            trivial=origin.trivial,
        )


def _all(v: Vector) -> Vector:
    return v


def less(x: Array, allowance: Array) -> Array:
    """x, moved towards 0 by up to the allowance."""
    return x - clip(x, -allowance, allowance)


class Criterion(NamedTuple):
    """Measures how far (z, w) is from a solution.

    The absolute error is ‖r(z, w)‖₂, where r is the problem's residual map. The relative rule has
    two parts, which each component of the problem has to meet by itself, against its `anchor`:

    - The scaled error ‖r(z, w/scale)‖₂. Each row's 1-norm turns w into the units of z, so that no
      row is too small to matter.
    - The unscaled error, with each row multiplied back. A stiff row can hide a force that moves
      the whole solution, which only this one sees.

    Both ignore the units of A and q, and entries of q that only hold z at its bound. Steps are
    watched by the scaled error of the whole problem alone, against `reference`, its value at the
    origin. Reviews and the verdict add the rest.

    Bounds far from 0 round z whatever the method does. With no tolerance named, the scaled error
    forgives each row that much, its `allowance`, and no other row's.
    """

    problem: Problem[Any]
    tolerance: Tolerance
    rtol: Array | float | None
    weight: Array
    origin_w: Array
    reference: Array
    anchor: Anchor
    allowance: Array | None
    limits: Errors
    units: Errors

    @classmethod
    def of(cls, problem: Problem[Any], tolerance: Tolerance) -> Self:
        """For an absolute tolerance alone, the relative measures are stand-ins until `complete`."""
        given: Any = tolerance
        atol, rtol, default, _ = given
        xp, eps, origin = problem.xp, epsilon(problem.q), problem.origin
        w, one = problem.at_origin(origin), xp.ones((), origin.dtype)
        if tolerance.is_lenient:
            rtol = default if default is not None else RTOL_64 if w.dtype == np.float64 else RTOL_32
        # The loop sums plain squares, in units that keep both ends of their range representable.
        least, unit = one, None
        if atol is not None:
            start = abs(problem.residual(origin, w)).max()
            middle = xp.sqrt(xp.where(atol > 0, atol, eps * start)) * xp.sqrt(start)
            least = start / xp.maximum(problem.scale.max(), 1)
            unit = power_of_two(xp.maximum(middle, atol))
        anchor = Anchor(origin, w, least, one, least == 0)
        limits, units = Errors(atol, None), Errors(unit, None)
        criterion = cls(problem, tolerance, rtol, one, w, least, anchor, None, limits, units)
        if rtol is None:
            return criterion
        criterion = criterion.complete()
        forgives = tolerance.is_lenient and not problem.is_plain
        return criterion._replace(
            allowance=ROUNDINGS * eps * abs(criterion.anchor.z) if forgives else None,
            limits=Errors(atol, rtol * criterion.reference),
            units=Errors(unit, power_of_two(criterion.reference)),
        )

    def complete(self) -> Self:
        """With the measures of the relative rule."""
        if self.limits.relative is not None:
            return self
        problem, w = self.problem, self.origin_w
        q, scale, xp, origin = problem.q, problem.scale, problem.xp, problem.origin
        reference = norm(problem.residual(origin, xp.where(scale > 0, w / scale, 0)))
        # A zero row has no scale. Its violation is made to weigh as much as all the others'.
        lone = xp.where(reference > 0, reference, 1) / xp.where(q == 0, 1, abs(q))
        weight = xp.where(scale > 0, 1 / scale, lone)
        anchor = Anchor.of(problem, w, weight)
        reference = xp.where((reference == 0) & ~anchor.trivial.all(), 1, reference)
        return self._replace(weight=weight, reference=reference, anchor=anchor)

    @property
    def origin(self) -> Array:
        return self.problem.origin

    @property
    def lenient(self) -> bool:
        return self.tolerance.is_lenient

    @property
    def is_coarse(self) -> bool:
        """The tolerance is float32's default, which the host applies to such data in float64."""
        single = self.problem.q.dtype == np.float32
        return self.lenient and (single or (self.problem.xp is np and bool(self.rtol == RTOL_32)))

    @property
    def leeway(self) -> Any:
        default = 1e-5 if self.problem.q.dtype == np.float64 else 1e-3
        return default if self.tolerance.leeway is None else self.tolerance.leeway

    def errors(self, z: Vector, w: Vector, rows: Callable[[Vector], Vector] = _all) -> Errors:
        """The errors; or lower bounds on them, if `rows` takes only a part of the residual."""

        def length(residual: Vector, unit: Array) -> Array:
            r = rows(residual * (1 / unit))
            return unit * self.problem.xp.sqrt(dot(r, r))

        absolute, relative = self.units
        return Errors(
            None if absolute is None else length(self.problem.residual(z, w), absolute),
            None if relative is None else length(self.scaled(z, w), relative),
        )

    def scaled(self, z: Vector, w: Vector) -> Vector:
        """The scaled residual, less each row's allowance."""
        residual = self.problem.residual(z, w * self.weight)
        return residual if self.allowance is None else rowwise(less, residual, self.allowance)

    def forces(self, z: Vector, w: Vector) -> Vector:
        """The unscaled residual, as a share of the load."""
        return self.problem.residual(z, w * self.weight) / (self.weight * self.anchor.load)

    def share(self, z: Vector, w: Vector) -> Array:
        """An upper bound on both parts of the relative rule, in every component, or else 0."""
        problem, xp = self.problem, self.problem.xp
        if self.rtol is None:
            return xp.zeros_like(self.reference)
        forces = self.forces(z, w)
        if problem.lower is None and problem.components.labels is None:
            return xp.sqrt(dot(forces, forces))  # The other part is the one that is watched.
        scaled = self.scaled(z, w) / self.anchor.reference
        return xp.sqrt(xp.maximum(dot(forces, forces), dot(scaled, scaled)))

    def joined(self, errors: Errors, share: Array) -> Errors:
        """The errors that are watched, with a share of the anchor's if that is worse."""
        maximum = self.problem.xp.maximum
        return errors.with_relative(lambda scaled: maximum(scaled, share * self.reference))

    def met_absolutely(self, errors: Errors) -> Array | bool:
        error, limit = errors.absolute, self.limits.absolute
        return False if error is None or limit is None else error <= limit

    def met(self, errors: Errors, margin: Array | float = 1.0) -> Array:
        pairs: Any = zip(errors, self.limits, strict=True)
        met = [error <= margin * limit for error, limit in pairs if limit is not None]
        return met[0] | met[-1]
