"""A complementarity problem as the methods see it."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from .._constraints import Active, Box, Constraints, Friction, as_box
from .._linear import System
from .._operators import Components, ContactSweeps, Point, Rule, Splitting, Storage, Vector, join
from .._support.arrays import Array, namespace
from .._support.flow import PLAIN, Flow
from .contact_sweep import contact_sweep

ROUNDINGS = 8
"""A row of a product is wrong by at most about this many roundings of its terms."""

S = TypeVar("S", bound=Storage, covariant=True)


class Problem(NamedTuple, Generic[S]):
    """Find the z in a set for which z = project(z − w), with w = Az + q.

    Vectors are in the row order of `A`. `scale` and `weight` are as in `Stored`, but the same for
    rows that are projected together. `x0` is the caller's start for a modulus method. `flow` is the
    plan's, for loops and branches around little work.
    """

    A: S
    scale: Array
    q: Array
    constraints: Constraints
    components: Components
    weight: Array | None = None
    known_origin_w: Array | None = None
    x0: Array | None = None
    flow: Flow = PLAIN

    @property
    def xp(self) -> Any:
        return namespace(self.q)

    @property
    def diagonal(self) -> Array:
        """That of A, but with the larger of its entries for both tangents of a contact."""
        if self.A.diagonal is None:
            raise TypeError(
                "the method reads A's diagonal, which this operator does not have; pass it to "
                "jaxlcp.matrix_free as `diagonal`"
            )
        diagonal = self.A.diagonal
        whole = diagonal if self.A.has_entries else self.xp.broadcast_to(diagonal, self.q.shape)
        return self.constraints.uniform(whole)

    @property
    def origin(self) -> Array:
        """The point of the set nearest to 0."""
        return self.project(self.xp.zeros_like(self.q))

    @property
    def row_norms(self) -> Array:
        """`scale`, fit to divide by."""
        return self.xp.where(self.scale > 0, self.scale, 1)

    def project(self, z: Array) -> Array:
        return self.constraints.project(z)

    def affine(self, z: Vector) -> Vector:
        return self.A.matvec(z) + self.q

    def precise_affine(self: "Problem[System]", z: Array) -> Array:
        return self.A.affine(z, self.q, self.components)

    @property
    def origin_w(self) -> Array:
        """w at the origin, which for the default bounds needs no product."""
        if self.known_origin_w is not None:
            return self.known_origin_w
        return self.q if self.constraints.is_plain else self.affine(self.origin)

    def residual(self, z: Vector, w: Vector) -> Vector:
        return self.constraints.residual(z, w)

    # For a user's `SplittingMethod`, with the paper's signs: A = D − L − U.

    def L(self, v: Array) -> Array:
        return -self._on_arrays(self._splitting.lower, v=v)

    def U(self, v: Array) -> Array:
        return -self._on_arrays(self._splitting.upper, v=v)

    def solve_forward(self, d: Array | float, b: Array) -> Array:
        """The x with (diag(d) − L)x = b."""
        return self._on_arrays(self._splitting.solve_lower, d=d, b=b)

    def solve_backward(self, d: Array | float, b: Array) -> Array:
        """The x with (diag(d) − U)x = b."""
        return self._on_arrays(self._splitting.solve_upper, d=d, b=b)

    def sweep(self, z: Array, omega: Array | float = 1.0) -> Array:
        """The next iterate of projected SOR, by contacts if there is friction."""
        return self._on_arrays(self._sweep, z=z, omega=omega)

    def _sweep(self, z: Array, omega: Array) -> Vector:
        if isinstance(self.A, ContactSweeps):
            return contact_sweep(self.A, self.q, self.law, Point(z, self.A.carried(z)), omega).z
        A = self._splitting
        return A.substitute(self.sor_rule(z, A.upper(z), omega))[0]

    def sor_rule(self, z: Vector, upper: Vector, omega: Array | float) -> Rule:
        """For a box. `upper` is the product of A's upper triangle with z."""
        gain = -omega / self.A.diagonal
        return Rule((1 - omega) * z + gain * (upper + self.q), gain, self.low, self.box.upper)

    @property
    def _splitting(self) -> Splitting:
        if isinstance(self.A, ContactSweeps):
            raise TypeError(
                "the method uses the triangles of A, which needs bounds on each entry; with "
                "friction, a SplittingMethod has problem.sweep"
            )
        if not isinstance(self.A, Splitting):
            raise TypeError(
                "the method uses the splitting of A, so its class has to derive from "
                "jaxlcp.SplittingMethod"
            )
        return self.A

    def _on_arrays(self, function: Callable[..., Vector], **vectors: Array | float) -> Array:
        """A function of the splitting, from a user's vectors or scalars to one array."""
        shape = self.q.shape
        for name, v in vectors.items():
            if np.shape(v) not in ((), shape):
                raise ValueError(f"{name} must be a scalar or of shape {shape}, not {np.shape(v)}")
        arrays = (jnp.broadcast_to(jnp.asarray(v, self.q.dtype), shape) for v in vectors.values())
        return join(function(*arrays), stored=False)

    @property
    def law(self) -> Friction:
        """For methods that need friction."""
        assert isinstance(self.constraints, Friction)
        return self.constraints

    # For methods that need a box. With any other set these raise.

    @property
    def box(self) -> Box:
        return as_box(self.constraints)

    @property
    def low(self) -> Array:
        return self.xp.asarray(self.box.low, self.q.dtype)

    @property
    def high(self) -> Array:
        return self.xp.asarray(self.box.high, self.q.dtype)

    def active(self, z: Array, w: Array) -> Active:
        """The bounds that (z, w) makes active."""
        return self.box.active(z, w / self.xp.maximum(self.scale, np.finfo(w.dtype).tiny))


AnyProblem = Problem[Any]
"""In a protocol, whose implementations each name the storage of their own layout."""
