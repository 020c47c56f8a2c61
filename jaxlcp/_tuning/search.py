"""The tuning strategy: rounds of descent, each kept only if a convergent run confirms it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import optax
import tqdm

from .._methods import PSOR, Method, Schedule, as_iteration, parameters
from . import priors
from .descent import descend
from .family import Family, Score, score
from .space import Fields, Space, changed, explicit, updated, widened

_WORK = 2e9  # The rows × sweeps that a stage may spend, if the caller sets no number of steps.
_NATURAL_COST = 5  # A sweep in natural order costs about this many coloured ones.


class Effort(NamedTuple):
    """The caller's settings; None adapts to the problem."""

    optimizer: optax.GradientTransformation | None
    horizon: int | None
    steps: int | None
    rounds: int


class _Pace(NamedTuple):
    """A stage's steps in a round, the default optimiser's step size, and idle rounds allowed."""

    steps: int
    rate: float
    patience: int


_SCALARS = _Pace(steps=50, rate=0.05, patience=2)
_CYCLES = _Pace(steps=120, rate=0.08, patience=1)  # Compiling costs more than all these steps.
_WIDE = _Pace(steps=150, rate=0.03, patience=3)


class Search:
    """Holds the best verified method so far, which no step of the search can make worse."""

    def __init__(
        self, family: Family, start: Method, effort: Effort, bar: tqdm.tqdm, losses: list[float]
    ) -> None:
        self.family, self.effort, self.bar, self.losses = family, effort, bar, losses
        self.method, self.score = start, family.verify(start)

    def offer(self, method: Method) -> Score:
        found = self.family.verify(method, self.score)
        if found < self.score:
            self.method, self.score = method, found
            self.bar.set_postfix_str("failing" if found.failures else f"{found.sweeps:g} sweeps")
        return found

    def tune(self, fields: Fields, scalars_first: bool = True) -> None:
        """Scalars first: they are few, and leave the wide forms a short horizon to work on."""
        if self.score.failures:
            self._rescue(fields)
        if self.score[:2] <= (0, 1):
            return
        self.method = explicit(self.method, fields)
        wide = any(form != "scalar" for form in fields.values())
        if scalars_first or not wide:
            self._stage(
                self.method, fields, _SCALARS if as_iteration(self.method)._cost == 1 else _CYCLES
            )
        if wide:
            length = self.effort.horizon or math.ceil(self._sweeps())
            start = widened(self.method, fields, self.family.A.shape[0], length)
            self._stage(start, fields, _WIDE)
            self._restore_tails(start)

    def find_relaxation(self) -> None:
        """Search for projected SOR's best constant ω by convergent runs alone."""
        gap, factor = 2 - float(np.asarray(parameters.values(self.method)["omega"])), 1.5
        for _ in range(20):
            before = self.score
            for trial in (gap / factor, min(gap * factor, 1 + gap / 2)):
                if (
                    self.score == before
                    and self.offer(changed(self.method, {"omega": 2 - trial})) < before
                ):
                    gap = trial
            if self.score == before and not before.failures:
                factor = math.sqrt(factor)
            if factor < 1.01 or (self.score == before and before.failures):
                return

    def try_natural_order(self) -> None:
        """Where information flows one way, as in upwinding, natural order can more than pay."""
        natural = PSOR()
        limit = None if self.score.failures else int(self.score.sweeps / _NATURAL_COST)
        if limit is None or limit >= 3:
            found = score(self.family.solve(natural, limit), self.family.training)
            if not found.failures:
                self.method, self.score = natural, found
                self.find_relaxation()

    def _rescue(self, names: Iterable[str]) -> None:
        """Look for a convergent start among ever more heavily damped values of the tuned fields."""
        for damping in (0.5, 2.0, 8.0):
            cautious = priors.damped(self.method, damping)
            changes = {name: cautious[name] for name in names if name in cautious}
            if not self.offer(changed(self.method, changes)).failures:
                return

    def _restore_tails(self, start: Method) -> None:
        """Descent fits a tail to a few sweeps, but a harder problem will stay on it for many."""
        tails = {
            name: Schedule(value.values, parameters.values(start)[name].tail)
            for name, value in parameters.given(self.method).items()
            if isinstance(value, Schedule)
        }
        if tails:
            method = changed(self.method, tails)
            if (found := self.family.verify(method, self.score))[:2] <= self.score[:2]:
                self.method, self.score = method, found

    def _sweeps(self) -> float:
        return 50 if self.score.failures else self.score.sweeps

    def _stage(self, current: Method, fields: Fields, pace: _Pace) -> None:
        family, effort = self.family, self.effort
        batch = family.batch(current)
        work = (
            family.A.shape[0] * max(family.size, 1) * self._sweeps() * as_iteration(current)._cost
        )
        affordable = max(int(_WORK / work), 60)
        steps = effort.steps or int(np.clip(affordable // 4, 30, pace.steps))
        rounds = effort.rounds if effort.steps else min(effort.rounds, affordable // steps)
        rate, idle = pace.rate if effort.optimizer is None else 1.0, 0
        # Far short of convergence, descent finds parameters that start fast and end slowly.
        ambition = 0.1
        for _ in range(rounds):
            horizon = effort.horizon or max(int((1 - ambition) * self._sweeps()), 1)
            space = Space.around(current, fields, batch.stored.scale.dtype)
            found = descend(space, batch, effort.optimizer, horizon, steps, rate, self._record)
            found, before = updated(current, jax.device_get(found), fields), self.score
            if self.offer(found) < before:
                current = found
            else:
                rate, ambition = rate / 2, ambition / 2
            fewer = self.score[:2] < (before.failures, 0.995 * before.sweeps)
            nearer = self.score.log_residual < before.log_residual - 0.25 * family.training.sum()
            idle = 0 if fewer or nearer else idle + 1
            if idle == pace.patience:
                return

    def _record(self, loss: float) -> None:
        self.losses.append(loss)
        self.bar.update()
