"""The stopping rule, by which every method is judged. docs/mathematics.md states it in full."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np

from ..._methods import ROUNDINGS, Problem
from ..._operators import Components, Storage, Vector, rowwise, squares
from ..._support.arrays import Array, clip, epsilon, namespace, power_of_two
from ..._support.reductions import maximum

RTOL_64, RTOL_32 = 1e-8, 1e-6
"""The default relative tolerances, in float64 and in float32."""

LEEWAY_64, LEEWAY_32 = 1e-5, 1e-3
"""The largest relative errors that may be put down to rounding."""


def default_rtol(dtype: np.dtype) -> float:
    return RTOL_64 if dtype == np.float64 else RTOL_32


def default_leeway(dtype: np.dtype) -> float:
    return LEEWAY_64 if dtype == np.float64 else LEEWAY_32


class Tolerance(NamedTuple):
    """The caller's tolerances. If both are None, the other two replace the dtype's defaults."""

    atol: Array | float | None = None
    rtol: Array | float | None = None
    default: Array | float | None = None
    leeway: Array | float | None = None

    @property
    def is_lenient(self) -> bool:
        return self.atol is None and self.rtol is None

    def relative(self, dtype: np.dtype) -> Array | float | None:
        """The relative tolerance that holds, if any does."""
        if not self.is_lenient:
            return self.rtol
        return default_rtol(dtype) if self.default is None else self.default

    def leeway_in(self, dtype: np.dtype) -> Array | float:
        return default_leeway(dtype) if self.leeway is None else self.leeway


class Errors(NamedTuple):
    """‖r‖, and the relative error; None where the rule does not use one."""

    absolute: Array | None
    relative: Array | None

    @property
    def leading(self) -> Array:
        """The one by which progress is measured."""
        error = self.absolute if self.relative is None else self.relative
        assert error is not None
        return error

    def at_least(self, relative: Array) -> Self:
        if self.relative is None:
            return self
        return self._replace(relative=clip(self.relative, relative, None))


class Anchor(NamedTuple):
    """The trivial guess (z, w) that errors are relative to: the origin, or the set's corner.

    The corner moves with the bounds, so shifting unknowns and bounds cannot enlarge the tolerance.

    Attributes:
        weight: What scales each row to a unit 1-norm.
        reference, load: R and F, the scaled and the unscaled residual of each row's component.
        trivial, solves: The origin solves the row's component; the anchor does.
        per_total: 1 over the scaled residual of the whole problem at the origin.
    """

    z: Array
    w: Array
    weight: Array
    reference: Array
    load: Array
    trivial: Array
    solves: Array
    per_total: Array

    @classmethod
    def of(cls, problem: Problem[Storage]) -> Self:
        xp = problem.xp
        z = problem.origin
        w = problem.origin_w
        weight = _weights(problem) if problem.weight is None else problem.weight
        guesses = [(z, w)]
        if problem.constraints.has_corner:
            corner = problem.constraints.corner(z)
            guesses.append((corner, problem.affine(corner)))
        scaled = [problem.residual(z, w * weight) for z, w in guesses]
        sizes = problem.components.norms(*(v for rho in scaled for v in (rho, rho / weight)))
        chosen = at_origin = sizes[:2]
        (total,) = sizes[:1] if problem.components.labels is None else Components().norms(scaled[0])
        if problem.constraints.has_corner:
            nearer = (sizes[2] < sizes[0]) & (sizes[3] < sizes[1])
            pairs = zip((*guesses[1], *sizes[2:]), (z, w, *at_origin), strict=True)
            z, w, *chosen = (xp.where(nearer, *pair) for pair in pairs)
        reference, load = map(_positive, chosen, at_origin)
        solved = at_origin[0] == 0, chosen[0] == 0
        return cls(z, w, weight, reference, load, *solved, reciprocal(total))


def _positive(size: Array, at_origin: Array) -> Array:
    """Where the guess is a solution, any residual is an error: take a strict unit."""
    xp = namespace(size)
    size = xp.where(size > 0, size, epsilon(size) * at_origin)
    least = xp.where(size > 0, size, np.inf).min()
    return xp.where(size > 0, size, xp.where(least < np.inf, least, 1))


def _weights(problem: Problem[Storage]) -> Array:
    """A zero row has no scale. Its violation is made to weigh as much as the largest other."""
    xp = problem.xp
    q = problem.q
    scale = problem.scale
    step = problem.origin_w / xp.where(scale > 0, scale, np.inf)
    peak = maximum(abs(problem.residual(problem.origin, step)))
    load = problem.constraints.uniform(xp.where(q == 0, 1, abs(q)))
    return 1 / xp.where(scale > 0, scale, load / xp.where(peak > 0, peak, 1))


def reciprocal(size: Array) -> Array:
    """Neither infinite nor subnormal, which XLA would flush to zero."""
    tiny = np.finfo(size.dtype).tiny
    return 1 / clip(size, tiny, 1 / tiny)


def shrink(x: Array, allowance: Array) -> Array:
    """x ⊖ allowance, the soft threshold: x moved towards 0 by up to the allowance."""
    return x - clip(x, -allowance, allowance)


def _all(v: Vector) -> Vector:
    return v


class Criterion(NamedTuple):
    """A problem with its tolerance, set up once for all the methods that are tried on it.

    Attributes:
        anchor: None for an absolute tolerance alone, which seldom needs it.
        peak: With an absolute tolerance, the largest entry of r at the origin.
        unit: A power of two between these, in which the squares of both can be represented.
        centre: If the unknown is a change of z, what it is added to.
    """

    problem: Problem[Storage]
    tolerance: Tolerance
    anchor: Anchor | None
    peak: Array | None
    unit: Array | None
    centre: Array | None = None

    @classmethod
    def of(cls, problem: Problem[Storage], tolerance: Tolerance) -> Self:
        xp = problem.xp
        atol = tolerance.atol
        problem = problem._replace(known_origin_w=problem.origin_w)
        if atol is None:
            return cls(problem, tolerance, Anchor.of(problem), None, None)
        peak = abs(problem.residual(problem.origin, problem.origin_w)).max()
        middle = xp.sqrt(xp.where(atol > 0, atol, epsilon(peak) * peak)) * xp.sqrt(peak)
        anchor = None if tolerance.rtol is None else Anchor.of(problem)
        return cls(problem, tolerance, anchor, peak, power_of_two(xp.maximum(middle, atol)))

    def on(self, storage: Storage) -> Self:
        """The same, for another storage of the matrix and in its row order."""
        if storage is (old := self.problem.A):
            return self
        bare = self._replace(problem=self.problem._replace(A=None))
        moved = jax.tree.map(lambda v: storage.adopt(v, old) if np.ndim(v) else v, bare)
        return moved._replace(problem=moved.problem._replace(A=storage))

    def anchored(self) -> Anchor:
        return self.anchor or Anchor.of(self.problem)

    @property
    def rtol(self) -> Array | float | None:
        return self.tolerance.relative(self.problem.q.dtype)

    @property
    def leeway(self) -> Array | float:
        return self.tolerance.leeway_in(self.problem.q.dtype)

    @property
    def limit(self) -> Array | float:
        """What the residual's norm has to fall to, with its rows scaled if there is an anchor."""
        limit = self.tolerance.atol if self.anchor is None else self.rtol
        assert limit is not None
        return limit if self.anchor is None else limit / self.anchor.per_total

    @property
    def anchor_share(self) -> Array | float:
        """The anchor's residual over the origin's, by which a shift shrinks the watched error."""
        if self.anchor is None or not self.problem.constraints.has_corner:
            return 1.0
        return self.anchor.reference.max() * self.anchor.per_total

    def scaled(self, z: Vector, w: Vector) -> Vector:
        """ρ, the residual with each row scaled to a unit 1-norm."""
        return self.problem.residual(z, w * self.anchored().weight)

    def errors(self, z: Vector, w: Vector, rows: Callable[[Vector], Vector] = _all) -> Errors:
        """What every step is watched by; or lower bounds, if `rows` takes only some of them."""
        absolute = relative = None

        def length(residual: Vector) -> Array:
            return self.problem.xp.sqrt(*squares(rows(residual)))

        if self.unit is not None:
            absolute = self.unit * length(self.problem.residual(z, w) * (1 / self.unit))
        if self.anchor is not None:
            relative = length(self._forgiven(self.scaled(z, w)) * self.anchor.per_total)
        return Errors(absolute, relative)

    def whole_errors(self, z: Vector, w: Vector) -> Errors:
        """Upper bounds for the rule in every component, with nothing forgiven for Az's rounding."""
        return self.both_errors(z, w)[1]

    def both_errors(self, z: Vector, w: Vector) -> tuple[Errors, Errors]:
        """`errors` and `whole_errors`, in one pass."""
        problem = self.problem
        anchor = self.anchor
        errors = self._replace(anchor=None).errors(z, w)
        if anchor is None:
            return errors, errors
        forgiven = self._forgiven(scaled := self.scaled(z, w))
        shares = [forgiven * anchor.per_total, scaled / (anchor.weight * anchor.load)]
        if problem.constraints.has_corner or problem.components.labels is not None:
            shares.append(forgiven / anchor.reference)
        watched, *others = map(problem.xp.sqrt, squares(*shares))
        worst = functools.reduce(problem.xp.maximum, others, watched)
        return errors._replace(relative=watched), errors._replace(relative=worst)

    def residual(self, z: Array, w: Array) -> Array:
        """‖r‖ as it is reported, which has to be the very number that met `atol`."""
        absolute = self._replace(anchor=None).errors(z, w).absolute
        return Components().norms(self.problem.residual(z, w))[0] if absolute is None else absolute

    def size(self, z: Vector) -> Vector:
        """|z|, as far as the rounding of w goes."""
        if self.centre is None:
            return abs(z)
        return rowwise(clip, abs(z + self.centre), abs(self.centre), None)

    def met_absolutely(self, errors: Errors) -> Array | bool:
        atol = self.tolerance.atol
        return False if errors.absolute is None or atol is None else errors.absolute <= atol

    def met(self, errors: Errors, margin: Array | float = 1.0) -> Array:
        pairs = zip(errors, (self.tolerance.atol, self.rtol), strict=True)
        met = [x <= margin * limit for x, limit in pairs if x is not None and limit is not None]
        return met[0] | met[-1]

    def _forgiven(self, scaled: Vector) -> Vector:
        """|ρ| ⊖ 8ε|a|: a bound far from 0 rounds its own unknown, whatever the method does."""
        if (
            self.anchor is None
            or self.problem.constraints.is_plain
            or not self.tolerance.is_lenient
        ):
            return scaled
        rounding = ROUNDINGS * epsilon(self.anchor.z) * abs(self.anchor.z)
        return rowwise(lambda x, a: clip(abs(x) - a, 0, None), scaled, rounding)
