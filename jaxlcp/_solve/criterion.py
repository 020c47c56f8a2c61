"""The one stopping rule, by which every method is judged."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import norm, power_of_two
from .._methods import Problem
from .._operators import Vector, dot


class Tolerance(NamedTuple):
    """The caller's tolerances, and the relative one that applies if both are None."""

    atol: Any = None
    rtol: Any = None
    default: Any = None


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


class Rounding(NamedTuple):
    """What rounding errors in Az mean for an iterate.

    Attributes:
        floor: They explain its error.
        acceptable: They do, the error is small, and the caller named no tolerance.
        swamped: z is so large that they drown q, and a small residual would be an accident.
    """

    floor: Array
    acceptable: Array
    swamped: Array


def _all(v: Vector) -> Vector:
    return v


class Criterion(NamedTuple):
    """Decides whether (z, w) solves a problem.

    The absolute error is ‖r(z, w)‖₂, where r is the problem's residual map. The relative error is
    ‖r(z, w/scale)‖₂, in which each row's 1-norm turns w into the units of z. It is compared with
    `reference`, its value at the origin: the point of the box nearest to 0. So it ignores the scale
    of A, of q and of each row, and entries of q that only hold z at its bound.
    """

    problem: Problem[Any]
    weight: Array
    origin: Array
    origin_w: Array
    reference: Array
    limits: Errors
    units: Errors
    lenient: bool

    @classmethod
    def of(cls, problem: Problem[Any], tolerance: Tolerance) -> Self:
        atol, rtol, default = tolerance
        q, scale = problem.q, problem.scale
        eps = float(jnp.finfo(q.dtype).eps)
        origin = problem.project(jnp.zeros_like(q))
        w = problem.at_origin(origin)
        reference = norm(problem.residual(origin, jnp.where(scale > 0, w / scale, 0)))
        # A zero row has no scale. Its violation is made to weigh as much as all the others'.
        lone = jnp.where(reference > 0, reference, 1) / jnp.where(q == 0, 1, jnp.abs(q))
        weight = jnp.where(scale > 0, 1 / scale, lone)
        reference = jnp.where(
            (reference == 0) & jnp.any(problem.residual(origin, w) != 0), 1, reference
        )

        lenient = atol is None and rtol is None
        if lenient:
            rtol = default if default is not None else 1e-8 if q.dtype == jnp.float64 else 1e-6
        # The loop sums plain squares, in units that keep both ends of their range representable.
        limits, units = Errors(None, None), Errors(None, None)
        if atol is not None:
            start = jnp.max(jnp.abs(problem.residual(origin, w)))
            middle = jnp.sqrt(jnp.where(atol > 0, atol, eps * start)) * jnp.sqrt(start)
            limits = limits._replace(absolute=atol)
            units = units._replace(absolute=power_of_two(jnp.maximum(middle, atol)))
        if rtol is not None:
            # Bounds far from 0 round z whatever the method does.
            slack = eps * norm(origin) if lenient else 0
            limits = limits._replace(relative=rtol * reference + slack)
            units = units._replace(relative=power_of_two(reference))
        return cls(problem, weight, origin, w, reference, limits, units, lenient)

    def errors(self, z: Vector, w: Vector, rows: Callable[[Vector], Vector] = _all) -> Errors:
        """The errors; or lower bounds on them, if `rows` takes only a part of the residual."""

        def length(w: Vector, unit: Array | None) -> Array | None:
            if unit is None:
                return None
            r = rows(self.problem.residual(z, w) * (1 / unit))
            return unit * jnp.sqrt(dot(r, r))

        return Errors(length(w, self.units.absolute), length(w * self.weight, self.units.relative))

    def met(self, errors: Errors, margin: float = 1.0) -> Array:
        pairs = zip(jax.tree.leaves(errors), jax.tree.leaves(self.limits), strict=True)
        met = [error <= margin * limit for error, limit in pairs]
        return met[0] | met[-1]

    def rounding(self, z: Array, w: Array) -> Rounding:
        eps = jnp.finfo(z.dtype).eps
        noise = eps * norm(self.problem.A.absolute().matvec(jnp.abs(z)) * self.weight)
        error = norm(self.problem.residual(z, w * self.weight))
        offset = norm(self.origin)
        size = self.reference + 1e3 * eps * offset
        # An error that is not small is never put down to rounding: on an infeasible problem z, and
        # with it the noise, can grow without limit.
        floor = error <= jnp.minimum(100 * noise, 1e-2 * size)
        small = error <= (1e-6 if z.dtype == jnp.float64 else 1e-3) * size
        swamped = (noise > 0.1 * (self.reference + offset)) & (self.reference > 0)
        return Rounding(floor, floor & small & self.lenient, swamped)

    def may_be_swamped(self, z: Array) -> Array:
        """A test that needs no product with A, and is false only if `rounding` would agree."""
        bound = len(z) ** 0.5 * jnp.finfo(z.dtype).eps * jnp.max(jnp.abs(z))
        return bound > 0.1 * self.reference
