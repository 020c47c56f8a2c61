"""Contact of a rough surface, whose matrix is too large to store."""

import jax
import jax.numpy as jnp
import numpy as np

from .._operators import Operator
from .._operators.matrix_free import matrix_free

_HURST = 0.8  # The exponent of most natural and worn surfaces.
_LONGEST = 4  # The longest waves fit so often in a period.
_SHORTEST = 8  # The shortest span so many cells.


def rough_surface(m: int, depth: float = 0.0, seed: int = 0) -> tuple[Operator, np.ndarray]:
    """A rigid, periodic, self-affine surface of m × m cells, pressed into an elastic half-space.

    z is the pressure, and w the gap. Heights have a mean of 0 and a deviation of 1, and `depth`
    pushes all of them further in. A is matrix-free: its values are the compliance 1/|k| of each
    wave number k, which it applies by FFT. The mean pressure meets a compliance of 1.

    >>> A, q = jaxlcp.gallery.rough_surface(64)
    >>> bool(0.1 < (jaxlcp.solve(A, q).z > 0).mean() < 0.5)
    True
    """
    if m < _LONGEST * _SHORTEST:
        raise ValueError(f"m must be at least {_LONGEST * _SHORTEST} to hold any wave, not {m}")
    rows, columns = np.ogrid[:m, : m // 2 + 1]
    k = np.maximum(np.hypot(np.minimum(rows, m - rows), columns), 1)
    amplitude = np.where((k >= _LONGEST) & (k <= m / _SHORTEST), k ** -(1 + _HURST), 0)
    noise = np.fft.rfft2(np.random.default_rng(seed).standard_normal((m, m)))
    heights = np.fft.irfft2(amplitude * noise, (m, m)).ravel()
    A = matrix_free(_displacement, m * m, 1 / k, symmetric=True)
    return A, -heights / heights.std() - depth


def _displacement(compliance: jax.Array, pressure: jax.Array) -> jax.Array:
    shape = len(compliance), len(compliance)
    return jnp.fft.irfft2(compliance * jnp.fft.rfft2(pressure.reshape(shape)), shape).ravel()
