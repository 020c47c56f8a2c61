"""The executor for the stages of a traced solve, which all become one program."""

from collections.abc import Mapping

from ..._linear import Layout, Stored
from ..._methods import fits
from ..._support.arrays import Array
from ..data import Data
from ..loops.stage import Attempt, Outcome
from ..planning.plan import Plan, Stage
from ..solution import Solution
from ..stopping.criterion import Criterion, Tolerance


class StagedExecutor:
    """One set-up serves all stages. Invalid input gets a status, and no step is taken on it."""

    def __init__(
        self,
        plan: Plan,
        storages: Mapping[Layout, Stored],
        labels: Array | None,
        tolerance: Tolerance,
        data: Data,
    ) -> None:
        first = plan.stages[0]
        problem, self.z0 = data.arranged(storages[first.layout], labels)
        self.plan = plan
        self.storages = storages
        self.criterion = Criterion.of(problem, tolerance)
        self.valid = data.is_well_formed(problem.scale)
        if plan.named:
            self.valid &= fits(first.method, problem.A.diagonal)

    def wants(self, stage: Stage, before: Outcome) -> Array:
        return self.valid & self.plan.wants(stage.after, before.status, before.iterations)

    def run(self, stage: Stage, before: Outcome | None, wanted: Array) -> Outcome:
        """Every outcome is in the first stage's order, since a branch has only one type."""
        later = before is not None
        if before is None:
            before = Outcome.start(self.criterion, self.plan, stage, self.z0, None)
            wanted = self.valid
        own, other = self.criterion.problem.A, self.storages[stage.layout].storage
        start = before.moved(own, other)
        criterion = self.criterion.on(other)
        attempt = Attempt.of(criterion, self.plan, stage, start, later, self.z0 is None, wanted)
        return attempt.conclude(attempt.advance(None)[1]).moved(other, own)

    def solution(self, last: Outcome) -> Solution:
        return last.solution(self.criterion)._invalid_unless(self.valid)
