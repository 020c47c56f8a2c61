"""Whether a matrix seems symmetric, by two products."""

from ..._support.arrays import Array, Map, clip, epsilon, namespace
from ..._support.pseudo_random import pseudo_random

_ASYMMETRIC = 1 / 2  # As a power of ε. It leaves room for a product that holds an iterative solve.


def seems_symmetric(product: Map, scale: Array) -> Array:
    return asymmetry(product, scale) <= symmetry_limit(scale)


def symmetry_limit(like: Array) -> float:
    """The largest `asymmetry` of a matrix that seems symmetric."""
    return epsilon(like) ** _ASYMMETRIC


def asymmetry(product: Map, scale: Array) -> Array:
    """|uᵀAv − vᵀAu|, for vectors that give small rows as much say as large ones.

    Rounding alone leaves less than ε.
    """
    xp = namespace(scale)
    weight = 1 / xp.sqrt(clip(scale, epsilon(scale) ** 2 * scale.max(), None))
    weight = xp.where(scale > 0, weight, 0)
    u, v = (weight * pseudo_random(scale, -seed) for seed in (1, 2))
    terms = u * product(v) - v * product(u)
    return abs(terms.sum()) / len(scale) ** 0.5
