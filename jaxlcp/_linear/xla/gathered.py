"""A solve with a definite block of a dense matrix, at a cost that falls with the block's size."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from ..._operators import gather, solve_definite
from ..._support.arrays import Array
from ..._support.control import any_member
from ..._support.members import those_first
from ..._support.reductions import total

# The sizes that a program holds, as shares of n. Each has 2.4 times the work of the next, and
# beyond the last that work is less than the rest of a step's.
_SHARES = tuple(0.75**k for k in range(6))


def solve_gathered(matrix: Array, free: Array, shift: Array, b: Array) -> Array:
    """What a `System`'s solver gives, from the least of a few fixed sizes that holds the block."""
    n = len(b)
    sizes = sorted({math.ceil(share * n) for share in _SHARES})
    order = those_first(free)
    count = total(free.astype(np.int32))
    used = np.arange(n, dtype=np.int32) < count
    diagonal = jnp.where(used, gather(shift, order), 1)
    load = jnp.where(used, gather(b, order), 0)

    def solve(size: int) -> Array:
        """Each size is compiled, so it does only what depends on the size."""
        rows, inside = order[:size], used[:size]
        block = jnp.where(inside[:, None] & inside[None], gather(gather(matrix, rows).T, rows).T, 0)
        x = solve_definite(block + jnp.diag(diagonal[:size]), load[:size])
        return jnp.pad(x, (0, n - size))

    too_small = sum(any_member(count > size).astype(np.int32) for size in sizes)
    x = jax.lax.switch(too_small, [functools.partial(solve, size) for size in sizes])
    return jnp.zeros_like(b).at[order].set(x, unique_indices=True)
