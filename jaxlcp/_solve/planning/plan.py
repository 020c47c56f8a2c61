"""A plan: which methods run on a problem, in which executor, and in what order."""

import dataclasses
import enum

import numpy as np

from ..._linear import DenseLayout, Layout
from ..._methods import Method, Shortcut
from ..._support.arrays import Array, int32
from ..._support.batching import batch_devices
from ..._support.pytree import STATIC, PyTree
from ..inputs import in_dtype
from ..solution import OPEN, Status

TINY = 64
"""The largest problem that a compiled solve leaves to pivoting alone."""

PIVOTED = 128
"""The largest for which a path of rank-one updates in XLA is tried before any factorisation."""

_CACHED = 2**18  # The matrix entries of a chunk that stays in the cache.
# Pivots in lockstep go through their entries many times, and wait for the slowest member.
_LOCKSTEP_ENTRIES, _LOCKSTEP_MEMBERS = 12_000, 128


class Aim(enum.Enum):
    SOONEST = "the first answer, compiling included"
    WARM = "the fastest repeated solve"
    PURE = "a pure XLA program"
    CALLBACK = "a program that leaves factorisations to the host"

    @property
    def is_eager(self) -> bool:
        return self in (Aim.SOONEST, Aim.WARM)


class Stage(PyTree):
    """One run of a method, `after` the stages before it have ended with one of these statuses.

    With `patience`, it gives up if the error has not halved in that many steps. An iteration then
    also hands on its best iterate, rather than its last. A `window` limits its steps between
    two reviews.
    """

    method: Method
    layout: Layout = dataclasses.field(metadata=STATIC)
    limit: Array | int
    patience: Array | int | None = None
    host: bool = dataclasses.field(default=False, metadata=STATIC)
    after: tuple[Status, ...] = dataclasses.field(default=OPEN, metadata=STATIC)
    window: Array | int | None = None

    def typed(self, dtype: np.dtype) -> "Stage":
        patience = None if self.patience is None else int32(self.patience)
        method = in_dtype(self.method, dtype)
        return self._replace(method=method, limit=int32(self.limit), patience=patience)


class Plan(PyTree):
    """The stages, of which those for the host come last, and the most iterations for all together.

    Attributes:
        shortcut: It comes first, and the stages run only where it fails.
        history: The length of the record of residuals, if there is one.
        named: The caller chose the first method.
        certifies: A solution has room for a certificate of infeasibility.
        checked: The host has read the input, so the program need not check it.
        deferred: The host chooses its own stages, once it has the values.
    """

    stages: tuple[Stage, ...]
    budget: Array | int
    shortcut: Stage | None = None
    history: int | None = dataclasses.field(default=None, metadata=STATIC)
    named: bool = dataclasses.field(default=False, metadata=STATIC)
    certifies: bool = dataclasses.field(default=False, metadata=STATIC)
    checked: bool = dataclasses.field(default=False, metadata=STATIC)
    deferred: bool = dataclasses.field(default=False, metadata=STATIC)

    def part(self, host: bool) -> tuple[Stage, ...]:
        return tuple(stage for stage in self.stages if stage.host == host)

    def typed(self, dtype: np.dtype) -> "Plan":
        """With arrays for numbers, so that new ones never look like a new program."""
        stages = tuple(stage.typed(dtype) for stage in self.stages)
        shortcut = self.shortcut and self.shortcut.typed(dtype)
        return self._replace(stages=stages, budget=int32(self.budget), shortcut=shortcut)

    def wants(self, stage: Stage, status: Array, iterations: Array) -> Array:
        """Whether the stage should run. A start that was a solution needs no polish."""
        matches = sum((status == code.value).astype(np.int32) for code in stage.after) > 0
        return matches & (iterations < self.budget) & ((status != 0) | (iterations > 0))


def chunk_size(stage: Stage, n: int) -> int | None:
    """How many problems of a batch fit in the cache together, if they should go in chunks."""
    if not isinstance(stage.layout, DenseLayout):
        return None
    if isinstance(stage.method, Shortcut):
        return lockstep(n)
    return _CACHED // n**2 if n <= TINY else None


def lockstep(n: int) -> int:
    """How many problems should pivot together. For a lone one XLA does not vectorise the update."""
    if (devices := batch_devices()) > 1:  # They meet at each pivot, which takes longer than one.
        return devices * max(_CACHED // n**2, 2)
    return min(max(-(-_LOCKSTEP_ENTRIES // n**2), 2), _LOCKSTEP_MEMBERS)
