"""What both loops share: their limits, what they remember of their reviews, and their result."""

from typing import NamedTuple, Self

import jax
import numpy as np

from ..._operators import Vector, join
from ..._support.arrays import FALSE, Array
from ..._support.control import select, set_at
from ..stopping.criterion import Criterion, Errors


class Limits(NamedTuple):
    """When a run ends.

    Attributes:
        least, most: The steps.
        patience, window: The most steps without the error halving, and with no review.
        goal: The share of the tolerance that it tries to reach, even if its start passes.
    """

    least: Array
    most: Array
    patience: Array | int | None
    window: Array | int | None
    goal: Array | float


class History(NamedTuple):
    """The residuals of a whole solve, and the iterations that came before this run."""

    residuals: Array
    offset: Array

    def recorded(self, criterion: Criterion, z: Vector, w: Vector, k: Array) -> Self:
        residual = criterion.residual(join(z), join(w))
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

    def versus(self, new: Self, criterion: Criterion) -> Self:
        """An exact iterate beats any other, and one that passes beats one that does not."""
        met, had_met = criterion.met(new.errors), criterion.met(self.errors)
        lower = new.errors.leading < self.errors.leading
        better = met & ~had_met | (met == had_met) & lower
        if new.exact is not None and self.exact is not None:
            better = new.exact & ~self.exact | (new.exact == self.exact) & better
        return select(better, new._replace(point=self.point and new.point), self)


class Progress(NamedTuple):
    """`halved` is the error when it last halved, and the step at which it did."""

    best: Best
    halved: tuple[Array, Array] | None

    @classmethod
    def start(
        cls,
        criterion: Criterion,
        point: tuple[Vector, Vector] | None,
        patient: bool,
        exact: Array | None = None,
    ) -> Self:
        xp = criterion.problem.xp
        dtype = criterion.problem.q.dtype
        worst = xp.full((), np.inf, dtype)
        zero = xp.int32(0)
        errors = Errors(*jax.tree.map(lambda _: worst, (criterion.tolerance.atol, criterion.rtol)))
        return cls(Best(point, errors, exact, zero), (worst, zero) if patient else None)

    def updated(self, criterion: Criterion, new: Best) -> Self:
        """After a review."""
        if (halved := self.halved) is not None:
            error = new.errors.leading
            halved = select(error <= halved[0] / 2, (error, new.k), halved)
        return type(self)(self.best.versus(new, criterion), halved)

    def is_patient(self, k: Array, patience: Array | int | None) -> Array | bool:
        return self.halved is None or patience is None or k - self.halved[1] < patience
