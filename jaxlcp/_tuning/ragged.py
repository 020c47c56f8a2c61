"""A family whose matrices differ in pattern or size. No program is compiled for a single member.

Sweeps run on matrices that are padded to one shape. The levels of a cycle differ too much for
that, so cycles are verified on the host, as is the default solve.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.special

from .._constraints import Friction
from .._linear import MultilevelLayout
from .._methods import Method
from .._operators import Operator, as_operator, padded_alike
from .._solve.api import solve_quietly
from .._solve.data import Data
from .._solve.inputs import in_dtype, resolved
from .._solve.solution import Solution
from .._support.arrays import Array
from .._support.interrupts import held
from .._support.pytree import stack
from .._support.stopwatch import Stopwatch
from .family import Family
from .objective import Batch, Swept, sweep_until

Member = tuple[Operator, Data]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ragged(Family):
    """Each of the `members` has the same vectors given. Solutions are padded with zeros.

    With `on_host`, sweeps run there too.
    """

    members: Sequence[Member]
    on_host: bool = False

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def example(self) -> Member:
        return max(self._trained_on, key=lambda member: member[0].shape[0])

    @property
    def n(self) -> int:
        return max(A.shape[0] for A, _ in self.members)

    def solve(
        self, method: Method | None, limit: int | None = None, seconds: float = math.inf
    ) -> Solution:
        settings = self._settings(method, limit)
        on_host = self.on_host or _runs_on_host(method)
        settings = settings._replace(prepared=not on_host, on_host=on_host)
        watch = Stopwatch(seconds)
        found = []
        for (A, data), gap in zip(
            self.members if on_host else self._padded, self._gaps, strict=True
        ):
            with held():
                monitor = self._monitor(method, watch.remaining)
                solution = jax.device_get(solve_quietly(A, data, settings, monitor))
            found.append(solution if on_host else _without(solution, gap))
        return stack([_resized(solution, self.n) for solution in found])

    def sweep(self, method: Method, limit: int, goals: Array) -> Swept:
        if not _runs_on_host(method):
            return super().sweep(method, limit, goals)

        def alone(member: Member, goal: Array) -> Swept:
            stored = method._layout.on_host(member[0], member[1].usage)
            wide, data = in_dtype((method, member[1]), np.dtype(float))
            with held(), np.errstate(all="ignore"):
                return sweep_until(wide, np.asarray(limit), stored, data, goal)

        return stack(map(alone, self.members, goals))

    def batch(self, method: Method, baseline: np.ndarray | None = None) -> Batch:
        if not _runs_on_host(method):
            whole = self._whole(method)._replace(baseline=in_dtype(baseline, self._dtype))
            return jax.device_put(whole.without_held_out())
        # Side by side they are one problem. Its cycles differ from theirs, but want like weights.
        matrices, data = zip(*self._trained_on, strict=True)
        joint = scipy.sparse.block_diag([A._sparse()._on_host() for A in matrices], format="csr")
        stored = method._layout.compiled(as_operator(joint), self._dtype)
        data = jax.tree.map(lambda *vectors: np.concatenate(vectors), *data)
        if baseline is not None:
            baseline = np.array([scipy.special.logsumexp(2 * baseline[self.training])]) / 2
        whole = Batch.of(stored, data, self.tolerance, np.ones(1, bool))
        return jax.device_put(whole._replace(baseline=in_dtype(baseline, self._dtype)))

    @property
    def _dtype(self) -> np.dtype:
        return self.members[0][1].q.dtype

    @property
    def _trained_on(self) -> list[Member]:
        return list(itertools.compress(self.members, self.training))

    @functools.cached_property
    def _padded(self) -> list[Member]:
        """The added unknowns stay at 0, and so does their w."""
        matrices = padded_alike([A for A, _ in self.members], self._gaps)
        members = zip(self.members, self._gaps, strict=True)
        data = (_padded_data(data, gap, matrices[0].shape[0]) for (_, data), gap in members)
        return list(zip(matrices, data, strict=True))

    @functools.cached_property
    def _gaps(self) -> list[range]:
        """The rows that each member gets after its contacts, so that all have as many."""
        sets = (data.constraints for _, data in self.members)
        rows = [own.contacts.rows if isinstance(own, Friction) else 0 for own in sets]
        return [range(own, max(rows)) for own in rows]

    def _whole(self, method: Method) -> Batch:
        if (layout := method._layout.given(self._padded[0][1].constraints)) not in self._stored:
            each = [layout.compiled(A, self._dtype)._replace(weight=None) for A, _ in self._padded]
            self._stored[layout] = jax.device_put(stack(each))
        data = stack([data for _, data in self._padded])
        return Batch.of(self._stored[layout], data, self.tolerance, self.training)


def example_on_host(family: Family) -> Ragged:
    """One member alone, on which any of the library's methods runs without compiling."""
    return Ragged(
        members=[family.example],
        on_host=True,
        tolerance=family.tolerance,
        max_iterations=family.max_iterations,
        holdout=0,
        seed=family.seed,
        clock=family.clock,
    )


def _runs_on_host(method: Method | None) -> bool:
    method = resolved(method)
    return method is None or isinstance(method._layout, MultilevelLayout)


def _padded_data(data: Data, gap: range, n: int) -> Data:
    if not isinstance(law := data.constraints, Friction):
        return _resized(data, n)
    rows = data._replace(constraints=law.bounds)
    rows = _resized(jax.tree.map(lambda v: np.insert(v, gap.start, np.zeros(len(gap))), rows), n)
    mu = _resized(law.mu, gap.stop // law.dimension)
    return rows._replace(constraints=law._replace(mu=mu, bounds=rows.constraints))


def _without(solution: Solution, gap: range) -> Solution:
    return jax.tree.map(lambda v: np.delete(v, gap) if v.ndim else v, solution)


def _resized(tree: Any, n: int) -> Any:
    return jax.tree.map(lambda v: np.pad(v[:n], (0, max(n - len(v), 0))) if v.ndim else v, tree)
