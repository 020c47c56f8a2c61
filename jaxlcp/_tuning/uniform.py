"""One problem, or a family whose matrices share a pattern. Its members run as one batch."""

import dataclasses
import functools
import math

import jax
import numpy as np

from .._methods import Method
from .._operators import Operator
from .._solve.api import solve_quietly
from .._solve.data import Data
from .._solve.inputs import in_dtype
from .._solve.monitor import Monitor
from .._solve.solution import Solution
from .._support.arrays import Array, frozen, is_readable
from .._support.interrupts import held
from .family import Family, gathered
from .objective import Batch


@dataclasses.dataclass(frozen=True, kw_only=True)
class Uniform(Family):
    """`A` has a leading axis on its values if the members' differ."""

    A: Operator
    data: Data

    @property
    def size(self) -> int:
        return self.A._members if self.A._is_batch else self.data.members or 1

    @property
    def example(self) -> tuple[Operator, Data]:
        return self._example

    @functools.cached_property
    def _example(self) -> tuple[Operator, Data]:
        def first(v: Array) -> Array:
            return gathered((np.asarray(v) if is_readable(v) else v)[int(np.argmax(self.training))])

        A = jax.tree.map(lambda x: frozen(first(x)), self.A) if self.A._is_batch else self.A
        return A, jax.tree.map(lambda v: first(v) if v.ndim == 2 else gathered(v), self.data)

    @property
    def shares_matrix(self) -> bool:
        return not self.A._is_batch

    @property
    def n(self) -> int:
        return self.A.shape[0]

    def solve(
        self, method: Method | None, limit: int | None = None, seconds: float = math.inf
    ) -> Solution:
        """Only an eager run can watch the clock."""
        monitor = Monitor() if self.A._is_batch else self._monitor(method, seconds)
        solve = functools.partial(
            solve_quietly, settings=self._settings(method, limit), monitor=monitor
        )
        with held():
            batched = jax.vmap(solve, (0, self.data.batch_axes)) if self.A._is_batch else solve
            return jax.block_until_ready(batched(self.A, self.data))

    def batch(self, method: Method, baseline: np.ndarray | None = None) -> Batch:
        """Held-out members of a sharded family stay where they are, with no weight."""
        whole = self._whole(method)._replace(baseline=in_dtype(baseline, self.data.q.dtype))
        arrays = [x for x in jax.tree.leaves(whole) if isinstance(x, jax.Array)]
        sharded = any(len(x.sharding.device_set) > 1 for x in arrays)
        return whole if sharded else jax.device_put(whole.without_held_out())

    def _whole(self, method: Method) -> Batch:
        dtype = self.data.q.dtype
        layout = method._layout.given(self.data.constraints)
        if layout not in self._stored:
            build = functools.partial(layout.compiled, dtype=dtype)
            self._stored[layout] = (jax.vmap(build) if self.A._is_batch else build)(self.A)
        return Batch.of(self._stored[layout], self.data, self.tolerance, self.training)
