"""The search for parameters that converge in the fewest sweeps."""

import math
from typing import ClassVar

import numpy as np

from .._methods import Method, parameters
from .._solve.solution import Solution, Status
from .clock import GRACE
from .descent import DIGITS, Descent, Pace
from .family import Score, gathered
from .fields import changed
from .search import Search

_FAILING_HORIZON = 50  # With no count to go by, enough sweeps to show a rate.
# A round aims to save one sweep, and this share of those beyond a short run.
_AMBITION, _SHORT_RUN = 0.1, 30
_FAR_BEHIND, _SPARE = 3, 10  # A run is cut short at this many times the best count, and so many.
_SLACK = 1.1  # A descent on its way to a shorter horizon may meanwhile need this many more sweeps.


class Convergence(Search):
    """Each method is verified by an ordinary convergent run.

    Attributes:
        first: That of the start.
        solution: That of the best method.
    """

    paces: ClassVar = Pace(steps=40, trial=40, rate=0.15), Pace(steps=300, trial=80, rate=0.06)
    worthwhile: ClassVar = 0.02  # A fiftieth of the sweeps.

    first: Solution
    solution: Solution

    def alike(self, method: Method) -> Method:
        """The same iteration, in the one shape in which this search runs them all."""
        return self._spread(method, self._longest)

    def gain(self, before: Score) -> float:
        """The share of the sweeps that is saved, with fractions of one from the last residual."""
        now = self.score
        if now.failures or before.failures:
            return math.inf if now.failures < before.failures else _digits(before, now) / DIGITS
        return 1 - now.sweeps / max(before.sweeps, 1) + _digits(before, now) / DIGITS

    def find_relaxation(self) -> None:
        """Search for projected SOR's best constant ω by convergent runs alone."""
        gap = 2 - float(np.asarray(parameters.values(self.method)["omega"]))
        factor = 1.5
        for _ in range(20):
            before = self.score
            for trial in (gap / factor, min(gap * factor, 1 + gap / 2)):
                if (
                    self.score == before
                    and self.family.clock.allows()
                    and self.offer(changed(self.method, {"omega": 2 - trial})) < before
                ):
                    gap = trial
            if self.score == before and not before.failures:
                factor = math.sqrt(factor)
            if factor < 1.01 or (self.score == before and before.failures):
                return

    @property
    def _longest(self) -> int:
        return self.start._limit(self.family.n)

    def _begin(self) -> Score:
        seconds = self.family.clock.for_a_run()
        self.first = self.solution = self.family.solve(self.alike(self.start), seconds=seconds)
        return self.family.score(self.first)

    def _judge(self, method: Method) -> Score:
        """After the time limit, a run still has as long as the first one took."""
        limit = None if self.score.failures else int(_FAR_BEHIND * self.score.sweeps) + _SPARE
        seconds = self.family.clock.for_a_run(min(self._first_seconds, GRACE))
        self._last = self.family.solve(self.alike(method), limit, seconds)
        return self.family.score(self._last)

    def _accept(self) -> None:
        self.solution = self._last
        failures, sweeps, _ = self.score
        self.effort.bar.set_postfix_str("failing" if failures else f"{sweeps:g} sweeps")

    def _is_failing(self) -> bool:
        return self.score.failures > 0

    def _diverges(self) -> bool:
        status = np.ravel(gathered(self.solution._status))[self.family.training]
        return bool(np.any(status == Status.DIVERGED))

    def _is_done(self) -> bool:
        return self.score[:2] <= (0, 1)

    def _is_promising(self, score: Score) -> bool:
        return score[:2] <= (self.score.failures, _SLACK * self.score.sweeps)

    def _horizon(self) -> int:
        """Far short of convergence, descent finds parameters that start fast and end slowly."""
        sweeps = math.ceil(self.score.sweeps)
        fewer = sweeps - 1 - int(_AMBITION * max(sweeps - _SHORT_RUN, 0))
        fewer = _FAILING_HORIZON if self.score.failures else fewer
        return self.effort.horizon or max(fewer, 1)

    def _descent_within(self, horizon: int) -> Descent:
        # Bounds come from a coarse grid, so that searches on like problems share a program too.
        bound = max(horizon, round(1.5 ** math.ceil(math.log(max(horizon, 7), 1.5))))
        batch = self.family.batch(self.method)
        effort = self.effort
        shortens = effort.horizon is None
        return Descent(batch, effort.optimizer, bound, shortens, self.family.clock, effort.record)


def _digits(before: Score, now: Score) -> float:
    return before.log_residual - now.log_residual
