"""The pairs of points that may be close, found in a program by sorting the points into cells."""

import jax
import jax.numpy as jnp
import numpy as np

_CELLS = 512, 512, 4096  # Their numbers fit 31 bits. Points beyond share the outermost ones.
_STRIDES = np.array([_CELLS[1] * _CELLS[2], _CELLS[2], 1], np.int32)
# A column of cells, and four of the eight around it. The other four look at this one.
_COLUMNS = np.array([[0, 0], [0, 1], [1, -1], [1, 0], [1, 1]], np.int32) @ _STRIDES[:2]
_RUN = 12  # Three cells hold about six of the gallery's spheres, and a close packing of them nine.


def candidates(points: jax.Array, reach: float) -> jax.Array:
    """A row of others for each point, padded with itself. A pair within reach is listed once."""
    cells = jnp.floor(points / reach).astype(jnp.int32) + 2
    numbers = (jnp.clip(cells, 1, np.array(_CELLS, np.int32) - 2) * _STRIDES).sum(1, jnp.int32)
    order = jnp.argsort(numbers).astype(jnp.int32)
    numbers = numbers[order]
    # In that order, the three cells of a column that are level with a point are one run.
    level = numbers[:, None] + _COLUMNS
    starts = (
        jnp.searchsorted(numbers, level - 1)
        .at[:, 0]
        .set(jnp.arange(1, len(order) + 1, dtype=jnp.int32))
    )
    runs = starts[..., None] + jnp.arange(_RUN, dtype=jnp.int32)
    within = (runs < len(order)) & (numbers[runs] <= level[..., None] + 1)
    others = jnp.where(within, order[runs], order[:, None, None]).reshape(len(order), -1)
    return others.at[order].set(others)
