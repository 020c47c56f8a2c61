"""2-norms that neither overflow nor underflow."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .arrays import Array, Map, namespace, power_of_two


def norm(v: Array) -> Array:
    """‖v‖₂, with a zero gradient at v = 0."""
    if namespace(v) is np:
        return v.dtype.type(scipy.linalg.norm(v, check_finite=False))

    def root(total: Array) -> Array:
        zero = total == 0  # The peak cannot tell: XLA's maximum may pass over a NaN.
        return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, total)))

    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(v), initial=0))
    return scaled_norms([v], [power_of_two(peak)], lambda squares: [jnp.sum(squares)], root)[0]


def scaled_norms(
    vectors: Sequence[Array],
    units: Sequence[Array],
    sums: Callable[..., Sequence[Array]],
    root: Map,
) -> list[Array]:
    """The squares are summed in these units: powers of two, in which they are representable."""
    totals = sums(*((v / unit) ** 2 for v, unit in zip(vectors, units, strict=True)))
    return [unit * root(total) for total, unit in zip(totals, units, strict=True)]
