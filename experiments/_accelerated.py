"""Two accelerated methods that need no tuning, as peers for a tuned budget of sweeps.

Both extrapolate by Nesterov's weights, and start those afresh when a step goes against the
extrapolation, as O'Donoghue and Candès proposed.
"""

from typing import Any

import jax
import jax.numpy as jnp

import jaxlcp


def _weight(k: jax.Array) -> jax.Array:
    return jnp.maximum(k - 1, 0) / (k + 2)


class RestartedGaussSeidel(jaxlcp.SplittingMethod):
    """As in MuJoCo's PGS solver, each sweep starts from a projected extrapolation."""

    def start(self, problem: Any, z: jax.Array) -> Any:
        return z, jnp.zeros((), z.dtype)

    def step(self, problem: Any, z: jax.Array, w: jax.Array, memory: Any) -> tuple[jax.Array, Any]:
        before, k = memory
        y = problem.project(z + _weight(k) * (z - before))
        new = problem.sweep(y)
        against = (k > 1) & (jnp.sum((new - y) * (y - z)) < 0)  # Until then y − z is rounding.
        return new, (z, jnp.where(against, 0, k + 1))


class AcceleratedGradients(jaxlcp.Method):
    """APGD with diagonal scaling, at one product a step. A fixed `size` saves the line search."""

    size: float = jaxlcp.Method.parameter(0.25, "positive")

    def start(self, problem: Any, z: jax.Array) -> Any:
        return z, problem.affine(z), jnp.zeros((), z.dtype)

    def step(self, problem: Any, z: jax.Array, w: jax.Array, memory: Any) -> tuple[jax.Array, Any]:
        z_before, w_before, k = memory
        y, gradient = z + _weight(k) * (z - z_before), w + _weight(k) * (w - w_before)
        new = problem.project(y - self.size * gradient / problem.diagonal)
        uphill = jnp.sum(problem.diagonal * (y - new) * (new - z)) > 0
        return new, (z, w, jnp.where(uphill, 0, k + 1))


GRADIENTS = [AcceleratedGradients(twentieths / 20) for twentieths in range(2, 13)]
"""A benchmark takes the best of these."""
