"""2-norms that neither overflow nor underflow."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .arrays import Array, namespace, power_of_two


def norm(v: Array) -> Array:
    """‖v‖₂, with a zero gradient at v = 0."""
    if namespace(v) is np:
        return v.dtype.type(scipy.linalg.norm(v, check_finite=False))
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(v), initial=0))
    return scaled_norms([v], [peak], lambda squares: [jnp.sum(squares)])[0]


def scaled_norms(
    vectors: Sequence[Array], peaks: Sequence[Array], sums: Callable[..., Sequence[Array]]
) -> list[Array]:
    """The squares are summed in units of the largest entry, which the caller has found."""
    xp = namespace(vectors[0])
    units = [power_of_two(peak) for peak in peaks]
    totals = sums(*(xp.square(v / unit) for v, unit in zip(vectors, units, strict=True)))

    def root(total: Array, unit: Array) -> Array:
        zero = total == 0  # The peak cannot tell: XLA's maximum may pass over a NaN.
        return xp.where(zero, 0, unit * xp.sqrt(xp.where(zero, 1, total)))

    return list(map(root, totals, units))
