"""Products with the blocks of a Jacobian, which are (slots, 2, d, k), and with inverse masses.

A table of velocities has a last row for the world, which stays 0. The short sums are written out,
since XLA's reductions take several times as long on a CPU.
"""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp

from ..._support.arrays import Array
from ..._support.control import fenced
from ..analysis.entries import gather


def relative(J: Array, bodies: Array, velocities: Array) -> Array:
    """J times the velocities, with a row of d for each slot."""
    own = gather(jnp.asarray(velocities), bodies)
    sides = (paired(J[..., side, :, :], own[..., side, None, :]) for side in range(2))
    return fenced(lambda w: w, _sum(sides), one_kernel=False)


def pushed(velocities: Array, response: Array, bodies: Array, z: Array) -> Array:
    """The velocities, plus the transpose of the `response` times these impulses."""
    change = _sum(response[..., i, :] * z[..., i, None, None] for i in range(z.shape[-1]))
    rows = jnp.asarray(velocities).at[bodies]
    return rows.add(change, mode="promise_in_bounds", wrap_negative_indices=False)


def through_masses(inverse_mass: Array, impulses: Array, is_diagonal: bool) -> Array:
    """M⁻¹ times impulses along their last axis."""
    if is_diagonal:
        return inverse_mass * impulses
    freedoms = range(impulses.shape[-1])
    return _sum(inverse_mass[..., j] * impulses[..., j, None] for j in freedoms)


def paired(a: Array, b: Array) -> Array:
    """The dot products along the last axis."""
    return _sum(a[..., j] * b[..., j] for j in range(a.shape[-1]))


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
