"""The problems that a method is tuned on, and its runs on them."""

import dataclasses
import math
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._linear import Layout, Stored
from .._methods import Method
from .._operators import Operator
from .._solve.data import UNLIMITED, Data, Settings
from .._solve.inputs import in_dtype, resolved
from .._solve.monitor import Monitor
from .._solve.solution import Solution
from .._solve.stopping.criterion import Tolerance
from .._support.arrays import Array, is_readable
from .._support.interrupts import held
from .clock import Clock
from .objective import Batch, Swept, sweep_each

T = TypeVar("T")


class Score(NamedTuple):
    """How a method fared on the training members, on average. Lower is better, field by field."""

    failures: int
    sweeps: float
    log_residual: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family:
    """One problem or several, in one dtype. Held-out members have no say in tuning."""

    tolerance: Tolerance
    max_iterations: int | None
    holdout: float
    seed: int
    clock: Clock
    held_out: np.ndarray = dataclasses.field(init=False)
    _stored: dict[Layout, Stored] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 <= self.holdout < 1:
            raise ValueError(f"holdout must be a share in [0, 1), not {self.holdout}")
        shuffled = np.random.default_rng(self.seed).permutation(self.size)
        vars(self).update(held_out=np.sort(shuffled[: int(self.holdout * self.size)]))

    @property
    def size(self) -> int:
        """The number of members; 1 for a lone problem."""
        raise NotImplementedError

    @property
    def example(self) -> tuple[Operator, Data]:
        """A training member that can stand for all, on the host."""
        raise NotImplementedError

    @property
    def shares_matrix(self) -> bool:
        return False

    @property
    def n(self) -> int:
        """The most rows of any member."""
        raise NotImplementedError

    @property
    def training(self) -> np.ndarray:
        return ~np.isin(np.arange(self.size), self.held_out)

    def solve(
        self, method: Method | None, limit: int | None = None, seconds: float = math.inf
    ) -> Solution:
        """A convergent run of all members, which stops after `limit` sweeps or so many seconds."""
        raise NotImplementedError

    def sweep(self, method: Method, limit: int, goals: Array) -> Swept:
        """Sweeps with no stopping rule but each member's goal for its residual."""
        whole = self._whole(method)
        method, goals = in_dtype((method, goals), whole.data.q.dtype)
        with held():
            return gathered(sweep_each(method, np.int32(limit), whole, goals))

    def batch(self, method: Method, baseline: np.ndarray | None = None) -> Batch:
        """What a descent on that method works on."""
        raise NotImplementedError

    def score(self, solution: Solution, members: np.ndarray | None = None) -> Score:
        figures = gathered((solution.converged, solution.iterations, solution.residual))
        members = self.training if members is None else members
        converged, iterations, residual = (np.atleast_1d(x)[members] for x in figures)
        sweeps = np.where(converged, iterations, 0).mean()
        return Score(int(np.sum(~converged)), float(sweeps), float(logarithm(residual).mean()))

    def _whole(self, method: Method) -> Batch:
        """All members, held out or not, in the layout of that method."""
        raise NotImplementedError

    def _settings(self, method: Method | None, limit: int | None) -> Settings:
        limits = [k for k in (limit, self.max_iterations) if k is not None]
        return Settings(resolved(method), self.tolerance, min(limits, default=None))

    def _monitor(self, method: Method | None, seconds: float) -> Monitor:
        """All runs of a named method are watched alike, and so they are one program."""
        watched = self.clock.time_limit < math.inf and not self.clock.shared
        limit = min(max(seconds, 0), UNLIMITED) if watched else None
        return Monitor(limit, one_program=resolved(method) is not None)


def gathered(tree: T) -> T:
    """On the host of every process, even if the family is sharded over them."""

    def leaf(x: Array) -> Any:
        return np.asarray(x) if is_readable(x) else multihost_utils.process_allgather(x, tiled=True)

    return jax.tree.map(leaf, tree)


def logarithm(residual: Any) -> np.ndarray:
    """Finite even for 0 and NaN, which counts as the largest number."""
    info = np.finfo(residual.dtype)
    return np.log(np.clip(np.nan_to_num(residual, nan=np.inf), info.tiny, info.max), dtype=float)
