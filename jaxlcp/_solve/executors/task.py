"""What an executor is given, and what the driver asks of it."""

from typing import Any, NamedTuple, Protocol

from ..._operators import Operator
from ..._support.arrays import Array
from ..data import Data
from ..loops.stage import Outcome
from ..planning.plan import Plan, Stage
from ..solution import Solution
from ..stopping.criterion import Tolerance


class Task(NamedTuple):
    """A checked problem, or a batch of them, with its plan."""

    A: Operator
    data: Data
    tolerance: Tolerance
    plan: Plan


SoFar = Solution | Outcome
"""What the stages have made of a problem. Within one executor it can stay in that one's order."""


class Executor(Protocol):
    """Runs stages in one place, one at a time."""

    def wants(self, stage: Stage, before: Any) -> Array:
        """Whether the stage could improve on what there is so far."""
        ...

    def run(self, stage: Stage, before: Any, wanted: Array) -> SoFar | None:
        """`before` is None if nothing has been tried. A shortcut that fails may leave it so.

        Only within a program can it turn out not to be `wanted`, and then it returns `before`.
        """
        ...

    def solution(self, last: Any) -> Solution: ...
