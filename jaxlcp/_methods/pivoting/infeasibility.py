"""Farkas certificates: the only ground on which a problem is called infeasible."""

from ..._linear import DenseSystem
from ..._operators import dot
from ..._support.arrays import Array, epsilon
from ..problem import ROUNDINGS, Problem


def certificate(problem: Problem[DenseSystem], ray: Array) -> Array:
    """A y made from `ray` if it proves the problem infeasible, and otherwise zeros.

    A solution has wᵢ ≥ 0 where there is no upper bound and wᵢ ≤ 0 where there is no lower one. If y
    has those signs, and is zero elsewhere, then yᵀw ≥ 0. So there is no solution if the largest
    value of yᵀ(Az + q) within the bounds is negative.
    """
    A = problem.A.matrix
    xp = problem.xp
    eps = epsilon(ray)
    y = xp.where(xp.where(ray > 0, problem.high == xp.inf, problem.low == -xp.inf), ray, 0)
    slope = dot(y, A)
    rounding = ROUNDINGS * eps * dot(xp.abs(y), xp.abs(A))
    corner = xp.where(slope > 0, problem.high, problem.low)
    # Towards a missing bound, a slope within rounding of zero counts as zero.
    flat = (slope == 0) | (xp.abs(slope) <= rounding) & xp.isinf(corner)
    largest = xp.where(flat, 0, slope * corner)
    load = y * problem.q
    doubt = eps**0.5 * (abs(largest) + abs(load))  # Half the digits have to agree.
    return xp.where((largest + load + doubt).sum() < 0, y, 0)
