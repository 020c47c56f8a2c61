"""What a plan does differently for a CPU and for a GPU. The methods are the same on both."""

import math
from typing import Any, NamedTuple

from ..._support.flow import IN_TRIPS, PLAIN, Flow
from ..._support.platforms import is_for_cpu

# A kernel over so many entries takes about as long as its launch: 16 MB, at 3 TB/s. So a smaller
# group of members would end no sooner.
_FULL_KERNEL = 2**20
_MOST_GROUPS = 8  # If all members are hard, the launches of a stage grow by up to this factor.


class Platform(NamedTuple):
    """A row of the table.

    Attributes:
        flow: For the loops and branches of short steps.
        gathers: A later stage takes only the unfinished members of a batch, a `group` at a time.
        speed: A guess at its pace beside that of a core, for the members between two pauses.
    """

    name: str
    flow: Flow
    gathers: bool
    speed: int
    reason: str

    @staticmethod
    def group(entries: int, members: int) -> int:
        """For a batch of so many members, each of which has so many entries."""
        return math.ceil(max(_FULL_KERNEL / max(entries, 1), members / _MOST_GROUPS))


CPU = Platform(
    "CPU",
    flow=PLAIN,
    gathers=False,
    speed=1,
    reason="A branch costs next to nothing, and a dense batch goes in chunks that fit the cache.",
)
GPU = Platform(
    "GPU",
    flow=IN_TRIPS,
    gathers=True,
    speed=100,
    reason=f"Sweeps, conjugate gradients and pivots take {IN_TRIPS.steps} steps between two waits "
    "for the host. Later stages gather the unfinished members of a batch.",
)


def platform_for(*trees: Any) -> Platform:
    """The row for a program that takes these arrays."""
    return CPU if is_for_cpu(*trees) else GPU
