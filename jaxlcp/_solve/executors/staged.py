"""The executor for the stages of a traced solve, which all become one program."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from ..._linear import DenseLayout, Stored
from ..._methods import fits
from ..._operators import Storage
from ..._support.arrays import Array
from ..._support.control import when
from ..data import Data
from ..loops.stage import Attempt, Outcome
from ..planning.plan import Plan, Stage
from ..solution import Solution
from ..stopping.criterion import Criterion, Tolerance
from .chunks import own_entries, retried


class StagedExecutor(NamedTuple):
    """One set-up serves all stages. Invalid input gets a status, and no step is taken on it.

    The criterion holds the storage for the plan's first layout, and `others` those for the rest.
    """

    plan: Plan
    others: tuple[Storage, ...]
    criterion: Criterion
    z0: Array | None
    valid: Array

    @classmethod
    def of(
        cls,
        plan: Plan,
        storages: Sequence[Stored],
        labels: Array | None,
        tolerance: Tolerance,
        data: Data,
    ) -> Self:
        """There is a storage for each of the plan's layouts."""
        problem, z0 = data.arranged(storages[0], labels, plan.platform.flow)
        valid = data.is_well_formed(problem.scale)
        if plan.named:
            valid &= fits(plan.stages[0].method, problem.A.diagonal)
        others = tuple(stored.storage for stored in storages[1:])
        return cls(plan, others, Criterion.of(problem, tolerance), z0, valid)

    def wants(self, stage: Stage, before: Outcome) -> Array:
        return self.valid & self.plan.wants(stage.after, before.status, before.iterations)

    def run(self, stage: Stage, before: Outcome | None, wanted: Array) -> Outcome:
        """A later stage is a branch. For a whole batch, a dense one would take far more memory."""
        if before is None:
            start = Outcome.start(self.criterion, self.plan, stage, self.z0, None)
            return self._run(stage, start, self.valid, later=False)
        operands = self, stage, before, wanted
        platform = self.plan.platform
        if platform.gathers or isinstance(stage.layout, DenseLayout):
            entries = own_entries(stage, len(before.z))
            return retried(platform, entries, wanted, StagedExecutor._run, operands, before)
        return when(wanted, lambda: StagedExecutor._run(*operands), before)

    def _run(self, stage: Stage, before: Outcome, wanted: Array, later: bool = True) -> Outcome:
        """Every outcome is in the first stage's order, since a branch has only one type."""
        own = self.criterion.problem.A
        other = (own, *self.others)[self.plan.layouts.index(stage.layout)]
        start = before.moved(own, other)
        criterion = self.criterion.on(other)
        attempt = Attempt.of(criterion, self.plan, stage, start, later, self.z0 is None, wanted)
        return attempt.conclude(attempt.advance(None)[1]).moved(other, own)

    def solution(self, last: Outcome) -> Solution:
        return last.solution(self.criterion)._invalid_unless(self.valid)
