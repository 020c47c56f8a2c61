"""The warm time of a solve, for the report alone."""

import statistics
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._methods import Method
from .._solve.solution import Status
from .family import Family, gathered

_FILL = 0.1  # The seconds that the calls should fill, if no more than _MOST of each are needed.
_FEWEST, _MOST = 3, 20
_LONG = 1.0  # One call of so many seconds says enough. Under a time limit, it is cut short there.


class Run(NamedTuple):
    """A solve that has been compiled, the iterations that a member takes, and its limit on them."""

    method: Method | None
    iterations: float
    limit: int | None = None


def warm_seconds(family: Family, runs: Sequence[Run]) -> list[float]:
    """For one member in each run: the median of alternating calls."""
    started = time.perf_counter()
    times = [[_seconds(family, run) for run in runs]]
    spent = time.perf_counter() - started
    # Processes have to make the same calls, and their clocks would differ.
    calls = 1 if spent > _LONG else int(np.clip(_FILL / spent, _FEWEST, _MOST))
    for _ in range((_FEWEST if family.clock.shared else calls) - 1):
        times.append([_seconds(family, run) for run in runs])
    return [statistics.median(column) / family.size for column in zip(*times, strict=True)]


def _seconds(family: Family, run: Run) -> float:
    started = time.perf_counter()
    solution = family.solve(run.method, run.limit, _LONG)
    seconds = time.perf_counter() - started
    status, iterations = gathered((solution._status, solution.iterations))
    cut = np.any(status == Status.TIME_LIMIT)
    return seconds * max(run.iterations / max(float(np.mean(iterations)), 1), 1) if cut else seconds
