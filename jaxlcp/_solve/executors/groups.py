"""A large batch outside transformations, in groups between which it can be stopped."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..data import Data
from ..monitor import Monitor
from ..solution import Solution

_ACCELERATION = 100  # A guess at a GPU's pace beside a core's. Small groups would leave it idle.

GroupRun = Callable[[Data, Solution | None], Solution]
"""From some members' data, and what earlier stages have made of it, to their solution."""


def in_groups(
    run: GroupRun,
    too_late: GroupRun,
    data: Data,
    earlier: Solution | None,
    most: float,
    monitor: Monitor,
) -> Solution:
    """`run` on at `most` so many members at a time, and `too_late` on those that time runs out for.

    The groups have one size, and so one program. They are cut and joined on the host, since XLA
    would compile a program for each cut. So a batch that is spread over devices stays whole.
    """
    most *= 1 if jax.default_backend() == "cpu" else _ACCELERATION
    if (members := data.members) is None or members <= most or _is_spread(data):
        return run(data, earlier)
    count = -(-members // max(int(most), 1))
    size = -(-members // count)
    parts = []
    data, earlier = jax.device_get((data, earlier))

    def part(way: GroupRun, start: int, stop: int) -> Solution:
        before = jax.tree.map(lambda x: x[start:stop], earlier)
        return jax.device_get(way(data.member(slice(start, stop)), before))

    for first in range(0, members, size):
        if monitor.remaining <= 0:
            parts.append(part(too_late, first, members))
            break
        overlap = max(first + size - members, 0)  # Of the last group with the one before.
        found = part(run, first - overlap, first - overlap + size)
        parts.append(jax.tree.map(lambda x, overlap=overlap: x[overlap:], found))
    return jax.tree.map(lambda *leaves: jnp.asarray(np.concatenate(leaves)), *parts)


def _is_spread(data: Data) -> bool:
    return any(
        isinstance(x, jax.Array) and x.sharding.num_devices > 1 for x in jax.tree.leaves(data)
    )
