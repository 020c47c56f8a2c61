"""The entries of J M⁻¹ Jᵀ, for a default solve that factorises."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..._support.arrays import Array
from ..parts import dot
from .groups import Factors


def most_entries(factors: Factors) -> float:
    """For concrete factors. The m contacts of a body that moves give m² blocks."""
    counts = np.bincount(factors.bodies[factors.moves]).astype(float)
    return float(counts @ counts) * factors.J.shape[2] ** 2


def as_sparse(factors: Factors, world: int) -> scipy.sparse.csr_array:
    """For concrete factors."""
    c, _, d, k = factors.J.shape
    columns = np.ravel(factors.bodies), 2 * np.arange(c + 1)
    J, response = (
        scipy.sparse.bsr_array((x.reshape(2 * c, d, k), *columns), (c * d, (world + 1) * k)).tocsr()
        for x in factors[:2]
    )
    matrix: Any = J @ response.T + scipy.sparse.diags_array(factors.compliance.ravel())
    matrix.sum_duplicates()
    return matrix


def as_dense(factors: Factors) -> Array:
    c, _, d, k = factors.J.shape
    J, response = (jnp.reshape(x, (2 * c * d, k)) for x in factors[:2])
    bodies = jnp.ravel(factors.bodies)
    blocks = dot(J, response.T).reshape(2 * c, d, 2 * c, d)
    blocks = jnp.where((bodies[:, None] == bodies)[:, None, :, None], blocks, 0)
    matrix = blocks.reshape(c, 2, d, c, 2, d).sum(axis=(1, 4)).reshape(c * d, c * d)
    return matrix + jnp.diag(jnp.ravel(factors.compliance))
