"""The tuning strategy: rounds of descent, each kept only if a run of the family confirms it."""

import math
import time
from typing import ClassVar, NamedTuple

import optax
import tqdm

from .._methods import Method, as_iteration, form_of, parameters
from . import costs, priors
from .descent import Descent, Pace
from .family import Family, Score
from .fields import Fields, changed, compact, explicit, spread
from .space import Space, least_of

# Unless the caller sets a number of steps, a stage starts no round after so many nominal seconds.
_ALLOWANCE = 10.0
_FEWEST_STEPS = 30  # A shorter round would be mostly warm-up.
_GRADIENT = 6  # A sweep and its derivative take as long as this many sweeps.
_GENTLE = 3  # A gentle round has so many times fewer steps, and so many times shorter ones.
_CYCLES = Pace(steps=100, trial=30, rate=0.08)  # Compiling costs more than all these steps.
_COMPILING = 2.0  # A descent takes about this many times as long to compile as a plain run.
_SWEEP_COMPILING = 2.0  # Of a first run of sweeps, what exceeds these seconds went into running.
_PROBE = 0.15  # The first change that is tried in a scalar, in its units.
_PROBE_PASSES = 12  # Enough to cross a parameter's range, and then to halve the change a few times.
_DAMPINGS = 0.5, 2.0, 8.0  # The range that `priors.damped` takes.


class Effort(NamedTuple):
    """The caller's settings, of which None adapts to the problem, and the record of the steps."""

    optimizer: optax.GradientTransformation | None
    horizon: int | None
    steps: int | None
    rounds: int
    bar: tqdm.tqdm
    losses: list[float]

    def record(self, loss: float) -> None:
        self.losses.append(loss)
        self.bar.update()


class Search:
    """Holds the best verified method so far, which no step of the search can make worse.

    A subclass says what is aimed at: how a method is scored, and over how many sweeps.
    """

    paces: ClassVar[tuple[Pace, Pace]]
    """For the stage in which each field is one scalar, and for that in which they vary."""

    worthwhile: ClassVar[float]
    """The least `gain` of a round after which another is tried."""

    def __init__(self, family: Family, start: Method, fields: Fields, effort: Effort) -> None:
        self.family = family
        self.fields = fields
        self.effort = effort
        self.start = start
        self._descent: Descent | None = None
        started = time.perf_counter()
        self.method = start
        self.score = self._begin()
        self._first_seconds = time.perf_counter() - started

    def offer(self, method: Method) -> Score:
        """Keep the method if it scores better."""
        found = self._judge(method)
        if found < self.score:
            self.method = method
            self.score = found
            self._accept()
        return found

    def gain(self, before: Score) -> float:
        """By how much the best score has improved on that one."""
        raise NotImplementedError

    def tune(self, scalars_first: bool = True) -> None:
        """Scalars first: they are few, and leave the wide forms a short horizon to work on."""
        if self._diverges():
            self._rescue()
        self._improve(scalars_first)
        if self._is_failing() and self._rescue():
            self._improve(scalars_first)

    def probe(self, passes: int = _PROBE_PASSES) -> float:
        """Try each scalar a little higher and lower, which compiles nothing. Returns the gain."""
        first = self.score
        size = _PROBE * priors.sensitivity(self.method)
        for _ in range(passes):
            before = self.score
            for name in self._scalars():
                value = parameters.values(self.method)[name]
                least = least_of(self.method, name)
                for trial in (value + size, value - size):
                    best = self.score
                    if trial >= least and self.family.clock.allows():
                        self.offer(changed(self.method, {name: trial}))
                    if self.score < best:
                        break
            size = size if self.score < before else size / 2
        return self.gain(first)

    def _begin(self) -> Score:
        """The score of the start."""
        raise NotImplementedError

    def _judge(self, method: Method) -> Score:
        raise NotImplementedError

    def _accept(self) -> None:
        """The method that was judged last is the new best."""
        raise NotImplementedError

    def _is_failing(self) -> bool:
        raise NotImplementedError

    def _diverges(self) -> bool:
        """As against failing for being slow, which a descent can mend."""
        return self._is_failing()

    def _is_done(self) -> bool:
        raise NotImplementedError

    def _is_promising(self, score: Score) -> bool:
        """Whether a descent should go on from a method with this score, even if not the best."""
        raise NotImplementedError

    def _origin(self) -> Method:
        """Where a descent starts, if it does not go on from the last one."""
        return self.method

    def _horizon(self) -> int:
        raise NotImplementedError

    def _descent_within(self, horizon: int) -> Descent:
        raise NotImplementedError

    @property
    def _costly(self) -> bool:
        return as_iteration(self.start)._cost > 1

    def _spread(self, method: Method, sweeps: int) -> Method:
        """The schedules of a cycle's smoother count two sweeps to a cycle."""
        sweeps *= 2 if self._costly else 1
        return spread(method, self.fields, self.family.n, sweeps)

    def _improve(self, scalars_first: bool) -> None:
        if self._is_done():
            return
        self.method = explicit(self.method, self.fields)
        wide = any(form != "scalar" for form in self.fields.values())
        if not self.family.clock.allows(self._compile_seconds()):
            self.probe()
            return
        # The derivative of a cycle is slow to compile, so a probe has to show that it can pay.
        if self._costly and not wide and not self.effort.steps:
            if self.probe(passes=1) < self.worthwhile:
                return
            self.probe()
        if self._scalars() == list(self.fields) and (scalars_first or not wide):
            self._stage(tied=True)
        if wide:
            self._stage(tied=False)

    def _scalars(self) -> list[str]:
        """The tuned fields that are one number so far."""
        given = parameters.given(self.method)
        return [name for name in self.fields if name in given and form_of(given[name]) == "scalar"]

    def _compile_seconds(self) -> float:
        """What a descent will take to compile, to judge by the first run."""
        most = math.inf if self._costly else _SWEEP_COMPILING
        return 0 if self._descent else _COMPILING * min(self._first_seconds, most)

    def _rescue(self) -> bool:
        """Whether a sound start is found among ever more heavily damped values of the fields."""
        for damping in _DAMPINGS:
            if self._is_failing() and self.family.clock.allows():
                self.offer(self._damped(self.method, damping))
        return not self._is_failing()

    def _damped(self, method: Method, damping: float) -> Method:
        cautious = priors.damped(method, damping)
        return changed(method, {name: cautious[name] for name in self.fields if name in cautious})

    def _stage(self, tied: bool) -> None:
        """After a round that gains nothing, a short and gentle one decides whether to go on."""
        effort = self.effort
        pace = _CYCLES if self._costly else self.paces[not tied]
        pace = pace if effort.optimizer is None else pace._replace(rate=1.0)
        current = self._origin()
        idle = False
        allowance = _ALLOWANCE
        for _ in range(effort.rounds):
            if self._is_done() or allowance <= 0 or not self.family.clock.allows():
                return
            before = self.score
            cost = self._step_seconds()
            taken = len(effort.losses)
            steps = effort.steps or min(
                math.ceil(pace.steps / (_GENTLE if idle else 1)),
                max(int(_ALLOWANCE / 2 / cost), _FEWEST_STEPS),
            )
            trial = steps if effort.steps or idle else pace.trial
            current = self._round(current, tied, Pace(steps, trial, pace.rate))
            allowance -= 0 if effort.steps else cost * (len(effort.losses) - taken)
            was_idle = idle
            idle = self.gain(before) < self.worthwhile
            if idle and was_idle:
                return
            pace = pace._replace(rate=pace.rate / _GENTLE) if idle else pace

    def _round(self, current: Method, tied: bool, pace: Pace) -> Method:
        """Offers what it finds, and returns where the next one should start."""
        horizon = self._horizon()
        if self._descent is None or self._descent.bound < horizon:
            self._descent = self._descent_within(horizon)
        origin = self._spread(current, self._descent.length)
        space = Space.around(origin, self.fields, self._descent.batch.data.q.dtype, tied)
        best, reached = self._descent.run(space, horizon, pace)
        if reached not in (None, best):
            self.offer(compact(current, reached, self.fields))
        best = compact(current, best, self.fields)
        return best if self._is_promising(self.offer(best)) else self._origin()

    def _step_seconds(self) -> float:
        sweeps = self._horizon() * self.family.training.sum()
        return _GRADIENT * sweeps * costs.step_seconds(self.family.example[0], self.method)
