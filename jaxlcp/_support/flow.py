"""Loops and branches around a few kernels, for each of which a GPU would wait for the host.

The host reads the condition of every branch, and that of a loop before each trip. It need not
read that of a loop whose trips are counted beforehand.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import numpy as np

from .arrays import Array, namespace
from .control import any_member, is_on_host, repeat, select, when, while_loop

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Flow:
    """How they are compiled. It changes neither the results nor the counts of steps.

    With `steps`, a loop takes so many in a trip, and those beyond its end change nothing. A branch
    is then always computed. Without, both are as in `control.py`.
    """

    steps: int | None = None
    has_one_trip: bool = False

    def for_cost(self, cost: float) -> Self:
        """For steps that are so many times as long as a sweep, and so as dear to waste."""
        return self if self.steps is None else type(self)(max(int(self.steps / cost), 1))

    def for_length(self, steps: int) -> Self:
        """For a loop that seldom has fewer steps, and never more. It need not wait at all."""
        return self if self.steps is None else type(self)(steps, has_one_trip=True)

    def loop(self, condition: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
        if not self._has_trips(start):
            return while_loop(condition, step, start)
        return self.idling_loop(
            lambda x: any_member(condition(x)), self.idling(condition, step), start
        )

    def idling_loop(self, condition: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
        """For a step that changes nothing once the condition has failed."""
        if self.steps is None or not self._has_trips(start):
            return while_loop(condition, step, start)
        trip = functools.partial(repeat, self.steps, step)
        return trip(start) if self.has_one_trip else while_loop(condition, trip, start)

    def idling(self, condition: Callable[[T], Array], step: Callable[[T], T]) -> Callable[[T], T]:
        """The step, made fit for such a loop."""
        return lambda x: select(condition(x), step(x), x) if self._has_trips(x) else step(x)

    def when(self, needed: Array, compute: Callable[[], T], otherwise: T) -> T:
        if self.steps is None or namespace(needed) is np:
            return when(needed, compute, otherwise)
        return select(needed, compute(), otherwise)

    def _has_trips(self, carry: object) -> bool:
        return self.steps not in (None, 1) and not is_on_host(carry)


PLAIN = Flow()

IN_TRIPS = Flow(steps=8)
"""With the waits of its reviews, a run then waits less than once in four steps."""
