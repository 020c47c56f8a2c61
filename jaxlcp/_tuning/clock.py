"""Whether tuning has time left."""

import math

import numpy as np
from jax.experimental import multihost_utils

from .._support.stopwatch import Stopwatch

GRACE = 5.0
"""The seconds that the run of a start may take, however short the time limit is."""


class Clock(Stopwatch):
    """Processes that share a family have to stop together, so they all go by the first one's."""

    def __init__(self, time_limit: float | None) -> None:
        super().__init__(time_limit)
        self.shared = False

    def allows(self, seconds: float = 0.0) -> bool:
        """Whether work that is expected to take this long would end in time."""
        answer = np.asarray(self.remaining > seconds)
        if self.shared and self.time_limit < math.inf:
            answer = multihost_utils.broadcast_one_to_all(answer)
        return bool(answer)

    def for_a_run(self, grace: float = GRACE) -> float:
        """The seconds for a run whose result is needed even after the time limit."""
        return max(self.remaining, grace)
