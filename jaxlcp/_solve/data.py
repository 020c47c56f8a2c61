"""The arguments of a solve, other than its matrix."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._constraints import INFINITE, ORTHANT, Box, Constraints, Coulomb, Friction
from .._linear import Stored, Usage, are_few
from .._methods import Method, Problem
from .._operators import Components, Storage
from .._support.arrays import Array, namespace, where
from .._support.flow import PLAIN, Flow
from .._support.pytree import STATIC, PyTree
from .._support.reductions import every
from .stopping.criterion import Tolerance

UNLIMITED = 2**30
"""More iterations than any solve takes, with room to add in 32 bits."""

_COLD_STEPS, _WARM_STEPS = 12, 3  # The Newton steps that a solve is likely to take.


class Data(NamedTuple):
    """The vectors of a problem, in the caller's order.

    A start that is given as `x0` gets its `z0` when it is checked.
    """

    q: Array
    constraints: Constraints = ORTHANT
    z0: Array | None = None
    x0: Array | None = None

    @classmethod
    def of(
        cls, q: Any, lower: Any, upper: Any, z0: Any, x0: Any = None, friction: Any = None
    ) -> Self:
        """From a caller's arguments, unchecked. A private set is passed in the place of `lower`."""
        if z0 is not None and x0 is not None:
            raise ValueError("z0 and x0 are two ways to give the start; pass only one of them")
        if friction is None:
            return cls(q, lower if isinstance(lower, Constraints) else Box(lower, upper), z0, x0)
        if not isinstance(friction, Coulomb):
            raise TypeError(f"friction must be None or a jaxlcp.Coulomb(mu), not {friction!r}")
        return cls(q, Friction(vars(friction)["mu"], Box(lower, upper), friction.dimension), z0, x0)

    def arranged(
        self, stored: Stored, labels: Array | None = None, flow: Flow = PLAIN
    ) -> tuple[Problem[Storage], Array | None]:
        """The problem and the start in the storage's row order. Only a verdict needs `labels`."""
        storage, row_norms, weight = stored
        given = self, self.constraints.joined(labels)
        (q, constraints, z0, x0), labels = jax.tree.map(namespace(row_norms).asarray, given)
        q, z0, x0, labels = jax.tree.map(storage.arrange, (q, z0, x0, labels))
        constraints = constraints.with_bounds(storage.arrange)
        scale = constraints.uniform(row_norms)
        weight = weight if scale is row_norms else None
        components = Components(labels)
        return Problem(storage, scale, q, constraints, components, weight, x0=x0, flow=flow), z0

    def zeroed(self, rows: Array) -> Self:
        """With 0 in these rows of q, of the starts and of the bounds."""

        def vector(v: Array) -> Array:
            return where(rows, 0, v)

        q, z0, x0 = jax.tree.map(vector, (self.q, self.z0, self.x0))
        return type(self)(q, self.constraints.with_bounds(vector), z0, x0)

    def is_well_formed(self, scale: Array | float = 1.0) -> Array:
        """What `check` asks of values that it can read. `scale` holds the norms of A's rows."""
        return every(self.sound_rows(scale))

    def sound_rows(self, scale: Array | float) -> Array:
        # Without the barrier XLA folds constants, slowly.
        q, constraints, z0, _ = jax.lax.optimization_barrier(self)
        sound = jnp.isfinite(q) & jnp.isfinite(scale) & constraints.sound_rows(q)
        return sound & (z0 is None or jnp.isfinite(z0))

    @property
    def has_few_bounds(self) -> bool:
        """For concrete bounds."""
        box = self.constraints
        return isinstance(box, Box) and box.lower is not None and are_few(self._bounded)

    @property
    def usage(self) -> Usage:
        """On the host. Where every bound fixes its unknown, the problem is one linear system."""
        box = self.constraints
        bounded = self._bounded
        if (
            isinstance(box, Box)
            and box.upper is not None
            and np.all(~bounded | (box.low == box.upper))
        ):
            return Usage(bounded, 1)
        return Usage(bounded, _COLD_STEPS if self.z0 is None else _WARM_STEPS)

    @property
    def _bounded(self) -> np.ndarray:
        """On the host: which unknowns have a bound."""
        box = self.constraints
        if not isinstance(box, Box) or box.lower is None:
            return np.ones(self.q.shape[-1], bool)
        has_lower = np.asarray(box.lower) > -INFINITE
        return has_lower if box.upper is None else has_lower | (np.asarray(box.upper) < INFINITE)

    @property
    def batch_axes(self) -> Self:
        return jax.tree.map(lambda v: 0 if v.ndim == 2 else None, self)

    @property
    def members(self) -> int | None:
        """The number of problems in a batch; None for one problem."""
        for v in jax.tree_util.tree_leaves(self):
            if v.ndim == 2:
                return len(v)
        return None

    def member(self, i: int | slice | np.ndarray) -> Self:
        return jax.tree.map(lambda v: v[i] if v.ndim == 2 else v, self)


class Settings(PyTree):
    """The other arguments of `solve`, and whether A came `prepared`.

    `on_host` asks that a named sweep or cycle on a matrix that did not come so compile nothing.
    """

    method: Method | None = None
    tolerance: Tolerance = dataclasses.field(default_factory=Tolerance)
    max_iterations: int | None = dataclasses.field(default=None, metadata=STATIC)
    history: bool = dataclasses.field(default=False, metadata=STATIC)
    host_callback: bool = dataclasses.field(default=False, metadata=STATIC)
    prepared: bool = dataclasses.field(default=True, metadata=STATIC)
    on_host: bool = dataclasses.field(default=False, metadata=STATIC)
