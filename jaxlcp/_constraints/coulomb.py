"""`Coulomb`, as a caller gives it."""

import dataclasses

import jax
import numpy as np
from jax.typing import ArrayLike

from .._support.arrays import Array, frozen, is_floating, is_readable, namespace
from .._support.checks import as_real, require
from .._support.pytree import STATIC, PyTree


class Coulomb(PyTree):
    """Coulomb's law of friction, for the `friction` of `solve`, `unroll` and `tune`.

    The first `dimension * len(mu)` rows are contacts, each with its normal row first. There z is an
    impulse or a force, and w the relative velocity. Each contact is in one of three states:

        open        z = 0, and wₙ ≥ 0
        sticking    ‖zₜ‖ ≤ μzₙ, and w = 0
        sliding     zₙ ≥ 0, wₙ = 0, and zₜ = −μzₙwₜ/‖wₜ‖

    Later rows, such as joints and motors, keep `lower` and `upper`. It is a pytree that holds `mu`.

    Attributes:
        mu: A coefficient μ ≥ 0 for each contact, or (k, contacts) for k problems. A scalar means
            that all rows are contacts, with this coefficient.
        dimension: The rows of a contact, 2 or 3.

    >>> law = jaxlcp.Coulomb([0.5], dimension=2)
    >>> jaxlcp.solve(np.eye(2), [-1, 2], friction=law).z.round(6).tolist()
    [1.0, -0.5]
    """

    mu: ArrayLike
    dimension: int = dataclasses.field(default=3, metadata=STATIC)

    def __post_init__(self) -> None:
        if not isinstance(self.dimension, int | np.integer) or self.dimension not in (2, 3):
            raise ValueError(f"dimension must be 2 or 3, not {self.dimension!r}")
        vars(self).update(mu=frozen(_coefficients(self.mu)), dimension=int(self.dimension))


def by_contact(mu: object, dimension: int, n: int) -> Array:
    """With an entry for each contact along its last axis. It raises unless they fit n rows."""
    mu = _coefficients(mu)
    if mu.ndim == 0:
        if n % dimension:
            raise ValueError(
                f"a scalar mu makes all rows contacts, but n = {n} is no multiple of the "
                f"dimension, {dimension}; give a coefficient for each contact"
            )
        return namespace(mu).broadcast_to(mu, n // dimension)
    if (rows := dimension * mu.shape[-1]) > n:
        raise ValueError(
            f"the {mu.shape[-1]} contacts of mu need {rows} rows in {dimension} dimensions, but A "
            f"has only {n}"
        )
    is_column = mu.shape[1:] == (1,) and dimension * len(mu) == n
    return mu[:, 0] if is_column else mu


def _coefficients(mu: object) -> Array:
    """As a floating array. It raises for what is malformed, if the host can read it."""
    mu = as_real(mu, "mu")
    if mu.ndim > 2:
        raise ValueError(
            f"mu has shape {mu.shape}: expected a scalar, a coefficient for each contact, or "
            "(k, contacts) for k problems"
        )
    if is_readable(mu):
        values = np.asarray(mu)
        require((values >= 0) & (values < np.inf), values, "mu must be finite and not negative")
    if is_floating(mu.dtype):
        return mu
    return mu.astype(jax.dtypes.canonicalize_dtype(float) if isinstance(mu, jax.Array) else float)
