"""The problems that a method is tuned on, and its verification on them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from .._linear import MultilevelLayout, Stored, coarsening_of
from .._methods import Method
from .._operators import Operator, SparseOperator, as_operator
from .._solve.api import solve_quietly
from .._solve.criterion import Tolerance
from .._solve.inputs import Data, Settings, resolved
from .._solve.monitor import Monitor
from .._solve.solution import Solution
from .._support.arrays import as_real, cast, frozen
from .._support.interrupts import held


class Score(NamedTuple):
    """How a method fared on the training members. Lower is better, field by field."""

    failures: int
    sweeps: float
    log_residual: float


class Batch(NamedTuple):
    """A family on the device. Whatever all members share has no leading axis."""

    stored: Stored
    data: Data
    tolerance: Tolerance
    weights: Array


class Family(NamedTuple):
    """One problem, or several that share a pattern. Held-out members have no say in tuning."""

    A: Operator
    data: Data
    tolerance: Tolerance
    max_iterations: int | None
    held_out: np.ndarray

    @property
    def size(self) -> int:
        """The number of members; 0 for a problem with no batch axis."""
        return count_members(self.A, self.data)

    @property
    def training(self) -> np.ndarray:
        return ~np.isin(np.arange(max(self.size, 1)), self.held_out)

    def solve(self, method: Method | None, max_iterations: int | None = None) -> Solution:
        limits = [k for k in (max_iterations, self.max_iterations) if k is not None]
        settings = Settings(resolved(method), self.tolerance, min(limits, default=None))

        def solve(A: Operator, data: Data) -> Solution:
            return solve_quietly(A, data, settings, Monitor())

        with held():
            if not self.A._is_batch:
                return solve(self.A, self.data)
            return jax.vmap(solve, (0, self.data.batch_axes))(self.A, self.data)

    def verify(self, method: Method, best: Score | None = None) -> Score:
        """Score a convergent run, which is cut short once it is far behind `best`."""
        limit = None if best is None or best.failures else int(3 * best.sweeps) + 10
        return score(self.solve(method, limit), self.training)

    def batch(self, method: Method) -> Batch:
        def build(A: Operator) -> Stored:
            return method._layout.compiled(A, self.data.q.dtype)

        stored = (jax.vmap(build) if self.A._is_batch else build)(self.A)
        weights = (self.training / self.training.sum()).astype(self.data.q.dtype)
        return Batch(stored, self.data, self.tolerance, jnp.asarray(weights))


def score(solution: Solution, members: np.ndarray) -> Score:
    failures, sweeps, log_residual = map(np.asarray, _summarise(solution, members))
    return Score(int(failures), float(sweeps) / members.sum(), float(log_residual))


@jax.jit
def _summarise(solution: Solution, members: Array) -> tuple[Array, Array, Array]:
    """Sums over members, which every process can read even if the family is sharded."""
    total = functools.partial(jnp.sum, where=members)
    converged, iterations, residual = jnp.atleast_1d(
        solution.converged, solution.iterations, solution.residual
    )
    info = jnp.finfo(residual.dtype)
    residual = jnp.clip(jnp.nan_to_num(residual, nan=jnp.inf), info.tiny, info.max)
    return total(~converged), total(jnp.where(converged, iterations, 0)), total(jnp.log(residual))


def count_members(A: Operator, data: Data) -> int:
    sizes = {len(v) for v in data if v is not None and v.ndim == 2}
    sizes |= {len(A.values)} if A._is_batch else set()
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(f"a family needs one positive number of members, not {sorted(sizes)}")
    return sizes.pop() if sizes else 0


def stack(A: Any) -> Operator:
    """One operator, with a leading axis on its values if A is several matrices."""
    if isinstance(A, Operator):
        return A
    matrix_types = Operator | BCOO | BCSR
    if isinstance(A, list | tuple) and any(
        isinstance(member, matrix_types) or scipy.sparse.issparse(member) for member in A
    ):
        members = [as_operator(member) for member in A]
        if len({(jax.tree.structure(member), member.shape) for member in members}) > 1:
            raise ValueError("the matrices of a family must share one shape and sparsity pattern")
        return members[0]._replace(values=np.stack([member.values for member in members]))
    if isinstance(A, matrix_types) or scipy.sparse.issparse(A):
        return as_operator(A)
    values = as_real(A, "A")
    if values.ndim == 3 and len(values):
        return as_operator(values[0])._replace(values=values)
    return as_operator(values)


def in_precision(A: Operator, dtype: np.dtype) -> Operator:
    """A with fixed values of that dtype; the same object, and so its storages, if it has them."""
    loose = isinstance(A.values, np.ndarray) and A.values.flags.writeable
    return A if A.dtype == dtype and not loose else A._replace(values=frozen(cast(A.values, dtype)))


def with_levels(A: Operator, method: Method) -> Operator:
    """Several matrices share the levels of their mean, if the method needs any."""
    if not (
        A._is_batch
        and isinstance(A, SparseOperator)
        and isinstance(method._layout, MultilevelLayout)
    ):
        return A
    mean = A._replace(values=np.mean(np.asarray(A.values), axis=0))
    return A._replace(_coarsening=coarsening_of(mean))
