"""The search for the least residual after a fixed number of sweeps."""

import math
from typing import ClassVar

import numpy as np

from .._methods import Method, Schedule, parameters
from .._solve.data import UNLIMITED
from .._support.arrays import Array
from . import stability
from .descent import Descent, Pace
from .family import Family, Score, logarithm
from .fields import Fields, changed, compact, explicit
from .objective import Swept, rounding
from .search import Effort, Search

_PATIENCE = 100  # The start gets this many budgets in which to match the tuned residual.


class Budgeted(Search):
    """A method's failures are the training members on which it does worse than the start.

    Each counts twice, and it is one more if the method lets a model mode grow. So no member is
    given up for stability, even where the start lacks that.

    Attributes:
        first: Each member's residual after the budget, with the start.
        residuals: Likewise, with the best method.
        patience: The most sweeps that the start is given to match those.
    """

    paces: ClassVar = Pace(steps=40, trial=20, rate=0.1), Pace(steps=250, trial=60, rate=0.1)
    worthwhile: ClassVar = 0.1  # A tenth of the residual.

    def __init__(
        self, family: Family, start: Method, fields: Fields, effort: Effort, budget: int
    ) -> None:
        self.budget = budget
        self.patience = min(_PATIENCE * budget, UNLIMITED)
        super().__init__(family, start, fields, effort)

    def tune(self, scalars_first: bool = True) -> None:
        """Beyond the budget, a schedule goes on as the start does. So it converges if that does."""
        super().tune(scalars_first)
        if self.score == self._score(self.start, self.first):
            self.method = self.start
            return
        tuned, start = (parameters.values(self.alike(m)) for m in (self.method, self.start))
        schedules = {
            name: Schedule(tuned[name].values, start[name].tail)
            for name, form in self.fields.items()
            if form == "sweep"
        }
        self.method = compact(self.method, changed(self.method, schedules), schedules)

    def gain(self, before: Score) -> float:
        return before.log_residual - self.score.log_residual

    def sweeps_to_match(self) -> np.ndarray:
        """For each member, the fewest after which the start does as well; infinite if too many."""
        start = self.alike(self.start)
        sweeps, residuals, _ = self.family.sweep(start, self.patience, self.residuals)
        return np.where(residuals <= self.residuals, sweeps, np.inf)

    def alike(self, method: Method) -> Method:
        """The same iteration, in the one shape in which this search runs them all."""
        return self._spread(explicit(method, self.fields), self.budget)

    def _begin(self) -> Score:
        _, self.first, self._loads = self._run(self.start)
        self.residuals = self.first
        return self._score(self.start, self.first)

    def _judge(self, method: Method) -> Score:
        self._last = self._run(method).residual
        return self._score(method, self._last)

    def _run(self, method: Method) -> Swept:
        never = np.full(self.family.size, -np.inf)
        return self.family.sweep(self.alike(method), self.budget, never)

    def _score(self, method: Method, residuals: Array) -> Score:
        now, first = (
            logarithm(np.maximum(r, rounding(self._loads)))[self.family.training]
            for r in (residuals, self.first)
        )
        failures = 2 * int(np.sum(now > first)) + (not self._is_stable(method))
        return Score(failures, 0, float(now.mean()))

    def _is_stable(self, method: Method) -> bool:
        _, data = self.family.example
        return bool(stability.growth(self.alike(method), self.budget, data.constraints).most <= 0)

    def _origin(self) -> Method:
        """The model of growth has poles at unstable values of ω, which a descent cannot cross."""
        return self.method if self._is_stable(self.method) else self._damped(self.method, 1.0)

    def _is_failing(self) -> bool:
        """Worse than no sweep at all, from a cold start."""
        return not np.all((self.residuals <= self._loads)[self.family.training])

    def _is_done(self) -> bool:
        return bool(np.all((self.residuals <= rounding(self._loads))[self.family.training]))

    def _accept(self) -> None:
        self.residuals = self._last
        self.effort.bar.set_postfix_str(f"residual {math.exp(self.score.log_residual):.3g}")

    def _is_promising(self, score: Score) -> bool:
        return score.log_residual <= self.score.log_residual

    def _horizon(self) -> int:
        return self.budget

    def _descent_within(self, horizon: int) -> Descent:
        batch = self.family.batch(self.method, logarithm(self.first + rounding(self._loads)))
        effort = self.effort
        return Descent(batch, effort.optimizer, horizon, False, self.family.clock, effort.record)
