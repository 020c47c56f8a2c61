"""The one stopping rule, by which every method is judged."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays import epsilon, norm, power_of_two
from .._methods import Problem
from .._operators import Vector, dot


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


def _all(v: Vector) -> Vector:
    return v


class Criterion(NamedTuple):
    """Measures how far (z, w) is from a solution.

    The absolute error is ‖r(z, w)‖₂, where r is the problem's residual map. The relative rule has
    two parts, each compared with its value at the origin, the point of the box nearest to 0:

    - The scaled error ‖r(z, w/scale)‖₂, against `reference`. Each row's 1-norm turns w into the
      units of z, so that no row is too small to matter.
    - The unscaled error, with each row multiplied back, against `load`. A stiff row can hide a
      force that moves the whole solution, which only this one sees.

    Both ignore the units of A and q, and entries of q that only hold z at its bound. Steps are
    watched by the scaled error alone; reviews and the verdict add the other.
    """

    problem: Problem[Any]
    tolerance: Tolerance
    weight: Array
    origin_w: Array
    reference: Array
    load: Array
    limits: Errors
    units: Errors

    @classmethod
    def of(cls, problem: Problem[Any], tolerance: Tolerance) -> Self:
        """For an absolute tolerance alone, `reference` is only a lower bound until `complete`."""
        given: Any = tolerance
        atol, rtol, default, _ = given
        xp, eps, origin = problem.xp, epsilon(problem.q), problem.origin
        w, one, none = problem.at_origin(origin), xp.ones((), origin.dtype), Errors(None, None)
        criterion = cls(problem, tolerance, one, w, one, one, none, none)
        if tolerance.is_lenient:
            rtol = default if default is not None else 1e-8 if w.dtype == np.float64 else 1e-6
        # The loop sums plain squares, in units that keep both ends of their range representable.
        if atol is not None:
            start = abs(problem.residual(origin, w)).max()
            middle = xp.sqrt(xp.where(atol > 0, atol, eps * start)) * xp.sqrt(start)
            criterion = criterion._replace(
                reference=start / xp.maximum(problem.scale.max(), 1),
                limits=Errors(atol, None),
                units=Errors(power_of_two(xp.maximum(middle, atol)), None),
            )
        if rtol is None:
            return criterion
        criterion = criterion.complete()
        # Bounds far from 0 round z whatever the method does.
        slack = eps * norm(origin) if tolerance.is_lenient and not problem.is_plain else 0
        return criterion._replace(
            limits=Errors(atol, rtol * criterion.reference + slack),
            units=criterion.units._replace(relative=power_of_two(criterion.reference)),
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
        load = norm(problem.residual(origin, w * weight) / weight)
        reference = xp.where((reference == 0) & (load != 0), 1, reference)
        return self._replace(weight=weight, reference=reference, load=xp.where(load > 0, load, 1))

    @property
    def origin(self) -> Array:
        return self.problem.origin

    @property
    def lenient(self) -> bool:
        return self.tolerance.is_lenient

    @property
    def leeway(self) -> Any:
        default = 1e-5 if self.problem.q.dtype == np.float64 else 1e-3
        return default if self.tolerance.leeway is None else self.tolerance.leeway

    def errors(self, z: Vector, w: Vector, rows: Callable[[Vector], Vector] = _all) -> Errors:
        """The errors; or lower bounds on them, if `rows` takes only a part of the residual."""

        def length(weight: Array | None, unit: Array | None) -> Array | None:
            if unit is None:
                return None
            r = rows(self.problem.residual(z, w if weight is None else w * weight) * (1 / unit))
            return unit * self.problem.xp.sqrt(dot(r, r))

        return Errors(length(None, self.units.absolute), length(self.weight, self.units.relative))

    def forces(self, z: Vector, w: Vector) -> Vector:
        """The unscaled residual, as a share of the load."""
        return self.problem.residual(z, w * self.weight) / (self.weight * self.load)

    def joined(self, errors: Errors, unscaled: Array) -> Errors:
        """The errors with the worse of the relative rule's two parts."""
        maximum = self.problem.xp.maximum
        return errors.with_relative(lambda scaled: maximum(scaled, unscaled * self.reference))

    def met_absolutely(self, errors: Errors) -> Array | bool:
        error, limit = errors.absolute, self.limits.absolute
        return False if error is None or limit is None else error <= limit

    def met(self, errors: Errors, margin: Array | float = 1.0) -> Array:
        pairs: Any = zip(errors, self.limits, strict=True)
        met = [error <= margin * limit for error, limit in pairs if limit is not None]
        return met[0] | met[-1]
