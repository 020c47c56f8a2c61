"""A planted problem in a nonlinear form: F(z) = g(Az + q), for a g that keeps each sign.

So z and all its derivatives are the planted ones, though the solver has to allow for g's curve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxlcp

_KNEE = 0.03  # In a row's own unit, the w at which g's slope turns from ½ to 1½.


def solve(sample: Any, values: Any, q: Any, unit: Any, z0: Any, **options: Any) -> jaxlcp.Solution:
    """With w as the linear problem has it. `sample` has the pattern of A's `values`."""
    knee = _KNEE * unit
    solution = jaxlcp.solve_nonlinear(
        lambda z, args: _bent(product(sample, args[0], z) + args[1], knee),
        np.zeros(q.shape, q.dtype) if z0 is None else z0,
        (values, q),
        sparsity=sample if scipy.sparse.issparse(sample) else None,
        **options,
    )
    return solution._replace(w=_straightened(solution.w, knee))


def product(sample: Any, values: Any, v: Any) -> Any:
    if not scipy.sparse.issparse(sample):
        return values @ v
    rows, columns = sample.tocoo().coords
    return jax.ops.segment_sum(values * v[columns], rows, len(v), indices_are_sorted=True)


def _bent(w: Any, knee: Any) -> Any:
    """w + (√(knee² + w²) − knee)/2, with no cancellation."""
    return w + w * w / (2 * (jnp.hypot(knee, w) + knee))


def _straightened(bent: Any, knee: Any) -> Any:
    u = 2 * bent + knee
    return (2 * u - jnp.sqrt(u * u + 3 * knee * knee)) / 3
