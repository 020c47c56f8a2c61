"""Farkas certificates: the only ground on which a problem is called infeasible."""

import jax.numpy as jnp
from jax import Array

from .._methods import Problem
from .._operators import DenseSystem


def certificate(problem: Problem[DenseSystem], ray: Array) -> tuple[Array, Array]:
    """A candidate y made from `ray`, and whether it proves the problem infeasible.

    A solution has wᵢ ≥ 0 where there is no upper bound and wᵢ ≤ 0 where there is no lower one. If y
    has those signs, and is zero elsewhere, then yᵀw ≥ 0. So there is no solution if the largest
    value of yᵀ(Az + q) within the bounds is negative.
    """
    A, eps = problem.A.matrix, float(jnp.finfo(ray.dtype).eps)
    y = jnp.where(jnp.where(ray > 0, problem.high == jnp.inf, problem.low == -jnp.inf), ray, 0)
    slope = jnp.matmul(y, A, precision="highest")
    rounding = 8 * eps * jnp.matmul(jnp.abs(y), jnp.abs(A), precision="highest")
    corner = jnp.where(slope > 0, problem.high, problem.low)
    # Towards a missing bound, a slope within rounding of zero counts as zero.
    flat = (slope == 0) | (jnp.abs(slope) <= rounding) & jnp.isinf(corner)
    terms = jnp.concatenate([jnp.where(flat, 0, slope * corner), y * problem.q])
    return y, jnp.sum(terms) < -(eps**0.5) * jnp.sum(jnp.abs(terms))
