"""What both loops share: their limits, what they remember of their reviews, and their result."""

from typing import NamedTuple, Self

import jax
import numpy as np

from .._operators import Vector, join, rowwise, squares
from .._support.arrays import FALSE, Array, norm
from .._support.control import select, set_at
from .criterion import RTOL_32, Criterion, Errors, shrink

_GAIN = 1e-3  # The share of a time step's change that may be left undone.

AT_REST = 1e-9
"""A million time steps of this relative size would change z by a thousandth."""


class Limits(NamedTuple):
    """The fewest and the most steps; and the most without the error halving, and with no review."""

    least: Array
    most: Array
    patience: Array | int | None
    window: Array | int | None


class History(NamedTuple):
    """The residuals of a whole solve, and the iterations that came before this run."""

    residuals: Array
    offset: Array

    def recorded(self, criterion: Criterion, z: Vector, w: Vector, k: Array) -> Self:
        residual = norm(join(criterion.problem.residual(z, w)))
        return self._replace(residuals=set_at(self.residuals, self.offset + k, residual))


class Result(NamedTuple):
    """What a run has to show after k steps. If it has `halted`, more would have been of no use."""

    z: Array
    w: Array
    k: Array
    history: History | None
    verdict: Array
    paused: Array
    diverged: Array
    halted: Array = FALSE
    certificate: Array | None = None


class Best(NamedTuple):
    """The best iterate reviewed, by the whole rule. A plain sweep does not keep its vectors."""

    point: tuple[Vector, Vector] | None
    errors: Errors
    exact: Array | None
    k: Array

    def versus(self, new: Self, criterion: Criterion, gained: Array | bool = False) -> Self:
        """An exact iterate beats any other, and one that passes beats one that does not.

        Within the tolerance the errors may be no guide. There an iterate is better if it `gained`.
        """
        met, had_met = criterion.met(new.errors), criterion.met(self.errors)
        lower = new.errors.leading < self.errors.leading
        better = met & (~had_met | gained) | (met == had_met) & lower
        if new.exact is not None and self.exact is not None:
            better = new.exact & ~self.exact | (new.exact == self.exact) & better
        return select(better, new._replace(point=self.point and new.point), self)


class Reduction(NamedTuple):
    """How far a warm start in float32 has been improved, and how far it should be.

    Float32's default is so coarse that a whole time step can fit within it, and a simulation would
    freeze or drift. So such a run also has to gain some digits on its start, or reach the rounding
    of each entry. It only tries while its steps gain anything, and the verdict does not ask for it.
    """

    error: Array
    goal: Array

    def at(self, criterion: Criterion, z: Vector, w: Vector, k: Array) -> Self:
        xp, rounding = criterion.problem.xp, float(np.finfo(np.float32).eps) * abs(z)
        left = rowwise(shrink, criterion.scaled(z, w), rounding) / criterion.anchored().reference
        error = xp.sqrt(*squares(left))
        goal = xp.where(k == 0, xp.maximum(_GAIN * error, AT_REST), self.goal)
        return self._replace(error=error, goal=goal)


class Progress(NamedTuple):
    """`halved` is the error when it last halved, and the step at which it did."""

    best: Best
    halved: tuple[Array, Array] | None
    reduction: Reduction | None

    @classmethod
    def start(
        cls,
        criterion: Criterion,
        point: tuple[Vector, Vector] | None,
        patient: bool,
        warm: bool,
        exact: Array | None = None,
    ) -> Self:
        xp, dtype = criterion.problem.xp, criterion.problem.q.dtype
        worst, zero = xp.full((), np.inf, dtype), xp.int32(0)
        errors = Errors(*jax.tree.map(lambda _: worst, (criterion.tolerance.atol, criterion.rtol)))
        # The host solves float32 data in float64, to float32's default.
        coarse = dtype == np.float32 or (xp is np and criterion.rtol == RTOL_32)
        reduces = warm and coarse and criterion.tolerance.is_lenient
        best, halved = Best(point, errors, exact, zero), (worst, zero)
        return cls(best, halved if patient else None, Reduction(worst, worst) if reduces else None)

    def updated(self, criterion: Criterion, new: Best) -> tuple[Self, Array]:
        """After a review, and whether the start has been improved enough."""
        (best, halved, reduction), gained, enough = self, False, criterion.problem.xp.asarray(True)
        if reduction is not None and new.point is not None:
            before, reduction = reduction, reduction.at(criterion, *new.point, new.k)
            gained = reduction.error < before.error
            enough = ~(gained & (reduction.error > reduction.goal))
        if halved is not None:
            error = new.errors.leading
            halved = select(error <= halved[0] / 2, (error, new.k), halved)
        return type(self)(best.versus(new, criterion, gained), halved, reduction), enough

    def is_patient(self, k: Array, patience: Array | int | None) -> Array | bool:
        return self.halved is None or patience is None or k - self.halved[1] < patience
