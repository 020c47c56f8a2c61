"""What there is to show where no method could even begin, for lack of time or of memory."""

import jax
import numpy as np

from ..._operators import Operator
from ..._support.arrays import Array
from ..._support.norms import norm
from ..solution import UNRECORDED, Solution, Status
from .task import Task


def unstarted(task: Task, status: Status) -> Solution:
    """The start of one problem or of each member, from one product on the host."""
    A, data, _, plan = task
    n = A.shape[0]
    dtype = data.q.dtype
    batch = () if data.members is None else (data.members,)
    constraints = jax.device_get(data.constraints)
    z = constraints.project(
        np.zeros((*batch, n), dtype) + np.asarray(0 if data.z0 is None else data.z0, dtype)
    )
    w = (_product(A, z) + data.q).astype(dtype)
    residual = np.apply_along_axis(norm, -1, constraints.residual(z, w))
    blank = Solution._blank(
        np.zeros(n, dtype), plan.history, plan.certifies, plan.first_code, data.members
    )
    history = None
    if plan.history is not None:
        history = np.full((*batch, plan.history), UNRECORDED, dtype)
        history[..., 0] = residual
    failed = blank._with_status(np.full(batch, status))
    return failed._replace(z=z, w=w, residual=residual, history=history)


def _product(A: Operator, z: Array) -> Array:
    if not A._has_entries:
        return np.apply_along_axis(A._matvec, -1, z)
    # A dense matrix is not copied to another dtype, and BLAS may have no room for its buffers.
    return (A._on_host() @ z.T).T if A.values.ndim == 1 else np.einsum("ij,...j", A.values, z)
