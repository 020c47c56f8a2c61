"""Whether a matrix seems symmetric, by two products."""

from ..._support.arrays import Array, Map, clip, epsilon, namespace
from ..._support.pseudo_random import pseudo_random

_ASYMMETRIC = 1 / 2  # As a power of ε. It leaves room for a product that holds an iterative solve.


def seems_symmetric(product: Map, scale: Array) -> Array:
    """Whether uᵀAv = vᵀAu, for vectors that give small rows as much say as large ones."""
    xp = namespace(scale)
    weight = 1 / xp.sqrt(clip(scale, epsilon(scale) ** 2 * scale.max(), None))
    weight = xp.where(scale > 0, weight, 0)
    u, v = (weight * pseudo_random(scale, -seed) for seed in (1, 2))
    terms = u * product(v) - v * product(u)
    return abs(terms.sum()) <= epsilon(scale) ** _ASYMMETRIC * len(scale) ** 0.5
