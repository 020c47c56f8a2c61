"""A plan: which methods run on a problem, in which executor, and in what order."""

import dataclasses
import functools

import numpy as np

from ..._linear import Layout
from ..._methods import ActiveSet, InteriorPoint, Method, WatchfulInteriorPoint
from ..._support.arrays import FALSE, TRUE, Array, int32
from ..._support.pytree import STATIC, PyTree
from ..inputs import in_dtype
from ..solution import OPEN, Solution, Status
from .platforms import CPU, Platform

TINY = 64
"""The largest problem that a compiled solve leaves to pivoting alone."""

PIVOTED = 128
"""The largest for which a path of rank-one updates in XLA is tried before any factorisation."""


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

    def on_host(self) -> "Stage":
        """There a branch costs nothing, so the interior-point method gets all its options."""
        if isinstance(self.method, InteriorPoint):
            return self._replace(host=True, method=WatchfulInteriorPoint())
        return self._replace(host=True)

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
        hand_over: After these statuses a callback takes over, and plans for the values it gets.
        platform: The one that its compiled stages are for.
    """

    stages: tuple[Stage, ...]
    budget: Array | int
    shortcut: Stage | None = None
    history: int | None = dataclasses.field(default=None, metadata=STATIC)
    named: bool = dataclasses.field(default=False, metadata=STATIC)
    certifies: bool = dataclasses.field(default=False, metadata=STATIC)
    checked: bool = dataclasses.field(default=False, metadata=STATIC)
    hand_over: tuple[Status, ...] = dataclasses.field(default=(), metadata=STATIC)
    platform: Platform = dataclasses.field(default=CPU, metadata=STATIC)

    def part(self, host: bool) -> tuple[Stage, ...]:
        return tuple(stage for stage in self.stages if stage.host == host)

    @property
    def layouts(self) -> list[Layout]:
        """Those of the compiled stages, in the order of their first use."""
        return list(dict.fromkeys(stage.layout for stage in self.part(host=False)))

    @functools.cached_property
    def compiled(self) -> tuple[Stage, ...]:
        """The shortcut, and the stages that are not for the host."""
        stages = self.part(host=False)
        return stages if self.shortcut is None else (self.shortcut, *stages)

    @functools.cached_property
    def host_statuses(self) -> tuple[Status, ...]:
        """Those after which the host has something to do."""
        after = (status for stage in self.stages if stage.host for status in stage.after)
        return self.hand_over or tuple(dict.fromkeys(after))

    @property
    def first_code(self) -> int:
        """The method that is reported if none has run."""
        first = self.shortcut or next(iter(self.stages), None)
        return (ActiveSet if first is None else first.method)._code

    def typed(self, dtype: np.dtype) -> "Plan":
        """With arrays for numbers, so that new ones never look like a new program."""
        stages = tuple(stage.typed(dtype) for stage in self.stages)
        shortcut = self.shortcut and self.shortcut.typed(dtype)
        return self._replace(stages=stages, budget=int32(self.budget), shortcut=shortcut)

    def wants(self, after: tuple[Status, ...], status: Array, iterations: Array) -> Array:
        """Whether a stage for these statuses should run. A start that passed needs no polish."""
        matches = sum((status == code.value).astype(np.int32) for code in after) > 0
        return matches & (iterations < self.budget) & ((status != 0) | (iterations > 0))

    def is_needed(self, after: tuple[Status, ...], solution: Solution) -> Array:
        """Whether it should for any member of a concrete solution."""
        if not (solution._has_failures or Status.CONVERGED in after):
            return FALSE
        status, iterations = map(np.asarray, (solution._status, solution.iterations))
        return TRUE if self.wants(after, status, iterations).any() else FALSE
