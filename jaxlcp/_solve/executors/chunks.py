"""How many members of a batch run together."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

from ..._linear import DenseLayout
from ..._methods import Direct, Shortcut
from ..._support.arrays import Array
from ..._support.batching import in_chunks, matrix_by_matrix, member_by_member
from ..._support.gathering import gathered
from ..._support.members import batch_devices
from ..planning.plan import PIVOTED, TINY, Stage
from ..planning.platforms import Platform

T = TypeVar("T")

_CACHED = 2**18  # The matrix entries of a chunk that stays in the cache.
# Pivots in lockstep go through their entries many times, and wait for the slowest member.
_LOCKSTEP_ENTRIES, _LOCKSTEP_MEMBERS = 12_000, 128


def within_cache(solve: Callable[..., T], first: Stage, n: int) -> Callable[..., T]:
    """`solve`, whose batches under `vmap` are divided to suit its `first` stage.

    Its first argument is the matrix.
    """
    if isinstance(first.method, Direct) and first.method._rereads_matrix:
        solve = matrix_by_matrix(solve)
    chunked = in_chunks(lambda arguments: solve(*arguments), chunk_size(first, n))
    return lambda *arguments: chunked(arguments)


def chunk_size(stage: Stage, n: int) -> int | None:
    """How many problems of a batch fit in the cache together, if they should go in chunks."""
    if not isinstance(stage.layout, DenseLayout):
        return None
    if isinstance(stage.method, Direct) and stage.method._is_uneven:  # Its loop forms groups.
        return None
    if isinstance(stage.method, Shortcut):
        return lockstep(n)
    return _CACHED // n**2 if n <= TINY else None


def retried(
    platform: Platform,
    entries: int,
    needed: Array,
    compute: Callable[..., T],
    operands: tuple[object, ...],
    otherwise: T,
) -> T:
    """`when`, for later stages, which few members need. Each of those has so many `entries`."""
    if platform.gathers:
        group = functools.partial(platform.group, entries)
        return gathered(needed, compute, operands, otherwise, group)
    return member_by_member(needed, compute, operands, otherwise)


def own_entries(stage: Stage, n: int) -> int:
    """Those that a kernel of this stage goes through for each member, at least."""
    return n**2 if isinstance(stage.layout, DenseLayout) else n


def retried_together(n: int) -> float:
    """How many members take a later direct stage as a group. Few need it, and all would pay."""
    return 1 if n > PIVOTED else math.inf


def lockstep(n: int) -> int:
    """How many problems should pivot together. For a lone one XLA does not vectorise the update."""
    if (devices := batch_devices()) > 1:  # They meet at each pivot, which takes longer than one.
        return devices * max(_CACHED // n**2, 2)
    return min(max(-(-_LOCKSTEP_ENTRIES // n**2), 2), _LOCKSTEP_MEMBERS)
