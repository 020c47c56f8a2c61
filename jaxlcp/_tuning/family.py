"""The problems that a method is tuned on, and its verification on them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from .._arrays import as_real, cast
from .._methods import Method, Sweep
from .._operators import Operator, Storage, as_operator
from .._solve.api import solve_quietly
from .._solve.criterion import Tolerance
from .._solve.inputs import Data
from .._solve.solution import Solution


class Score(NamedTuple):
    """How a method fared on the training members. Lower is better, field by field."""

    failures: int
    sweeps: float
    log_residual: float


class Batch(NamedTuple):
    """A family on the device. Whatever all members share has no leading axis."""

    storage: Storage
    scale: Array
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

        def solve(A: Operator, data: Data) -> Solution:
            return solve_quietly(A, data, method, *self.tolerance[:2], min(limits, default=None))

        if not has_many(self.A):
            return solve(self.A, self.data)
        return jax.vmap(solve, (0, self.data.batch_axes))(self.A, self.data)

    def verify(self, method: Method, best: Score | None = None) -> Score:
        """Score a convergent run, which is cut short once it is far behind `best`."""
        limit = None if best is None or best.failures else int(3 * best.sweeps) + 10
        return score(self.solve(method, limit), self.training)

    def batch(self, method: Sweep) -> Batch:
        def build(A: Operator) -> tuple[Storage, Array]:
            return A._storage(method._ordering, self.data.q.dtype)

        if not has_many(self.A):
            storage, scale = build(self.A)
        else:
            storage, scale = jax.vmap(build)(self.A)
        weights = (self.training / self.training.sum()).astype(self.data.q.dtype)
        return Batch(storage, scale, self.data, self.tolerance, jnp.asarray(weights))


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


def has_many(A: Operator) -> bool:
    return A.values.ndim > (2 if A._pattern is None else 1)


def count_members(A: Operator, data: Data) -> int:
    sizes = {len(v) for v in data if v is not None and v.ndim == 2}
    sizes |= {len(A.values)} if has_many(A) else set()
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
        if len({(member._pattern, member.shape) for member in members}) > 1:
            raise ValueError("the matrices of a family must share one shape and sparsity pattern")
        return members[0]._replace(values=np.stack([member.values for member in members]))
    if isinstance(A, matrix_types) or scipy.sparse.issparse(A):
        return as_operator(A)
    values = as_real(A, "A")
    if values.ndim == 3 and len(values):
        return as_operator(values[0])._replace(values=values)
    return as_operator(values)


def in_precision(A: Operator, dtype: np.dtype) -> Operator:
    """A with values of that dtype; the same object, and so its storages, if they are already."""
    return A if A.dtype == dtype else A._replace(values=cast(A.values, dtype))
