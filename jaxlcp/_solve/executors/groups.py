"""A large batch outside transformations, in groups, between which it can be stopped."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..data import Data
from ..monitor import Monitor
from ..solution import Solution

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


def on_unfinished(
    run: GroupRun, data: Data, earlier: Solution, wanted: np.ndarray, size: int
) -> Solution:
    """`run` on the members for which it is `wanted`, gathered into groups of this size."""
    if size >= wanted.size or _is_spread(data):
        return run(data, earlier)
    data, found = jax.tree.map(np.array, jax.device_get((data, earlier)))
    members = np.flatnonzero(wanted)
    for first in range(0, len(members), size):
        group = np.resize(members[first : first + size], size)  # Copies fill the last one up.
        part = run(data.member(group), jax.tree.map(operator.itemgetter(group), found))
        for table, new in zip(jax.tree.leaves(found), jax.tree.leaves(part), strict=True):
            table[group] = new
    return jax.tree.map(jnp.asarray, found)


def _is_spread(data: Data) -> bool:
    return any(
        isinstance(x, jax.Array) and x.sharding.num_devices > 1 for x in jax.tree.leaves(data)
    )
