"""The parts that the tables are written in. Each holds its own words, for the manual."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from .case import Call, Case
from .plan import Stage


class Condition(NamedTuple):
    words: str
    holds: Callable[[Case], bool]


class Step(NamedTuple):
    """What an entry of a table puts into the plan: as a rule, one stage."""

    words: str
    stages: Callable[[Case], Sequence[Stage]]


def condition(words: str) -> Callable[[Callable[[Case], bool]], Condition]:
    return functools.partial(Condition, words)


def step(words: str) -> Callable[[Callable[[Case], Stage]], Step]:
    return lambda make: Step(words, lambda case: [make(case)])


def only_if(test: Condition, *steps: Step) -> Step:
    def stages(case: Case) -> Sequence[Stage]:
        return stages_of(steps, case) if test.holds(case) else ()

    return Step(f"[if {test.words}: {words_of(steps)}]", stages)


def on_host(*steps: Step) -> Step:
    def stages(case: Case) -> Sequence[Stage]:
        return [stage.on_host() for stage in stages_of(steps, case)]

    return Step(f"{words_of(steps)}, on the host", stages)


def stages_of(steps: Sequence[Step], case: Case) -> list[Stage]:
    return [stage for each in steps for stage in each.stages(case)]


def words_of(steps: Sequence[Step]) -> str:
    return " → ".join(each.words for each in steps)


class Row(NamedTuple):
    """A class of problems, and its steps for each kind of call that can meet its test.

    Attributes:
        eager: Outside JAX's transformations.
        pure: In a program with no callback.
        before_callback: With one, the steps that are compiled. The host then plans the rest, for
            the values that it is handed. None if the pure steps leave nothing that it does better.
        needs_factors: Nothing quick is known for the class but a sparse factorisation.
    """

    name: str
    test: Condition
    reason: str
    eager: tuple[Step, ...] = ()
    pure: tuple[Step, ...] = ()
    before_callback: tuple[Step, ...] | None = None
    needs_factors: bool = False

    @classmethod
    def for_any_call(cls, name: str, test: Condition, reason: str, *steps: Step) -> Self:
        return cls(name, test, reason, eager=steps, pure=steps)

    def steps(self, call: Call) -> tuple[Step, ...]:
        if call.may_call_back and self.before_callback is not None:
            return self.before_callback
        return self.pure if call.traced else self.eager


def first_that_fits(table: Sequence[Row], case: Case) -> Row | None:
    """Later rows are not tested, and so what they would ask of the matrix is never worked out."""
    return next((row for row in table if row.test.holds(case)), None)
