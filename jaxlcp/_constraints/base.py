"""What the stopping rule, the loops, the tuner and the derivative ask of a set.

A new set gives `project`. All else has a default that is right for any set, and that a set replaces
where it can do better. A method that needs more than this says so, and is refused other sets.
"""

from collections.abc import Callable, Hashable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from .._operators import Vector
from .._support.arrays import FALSE, Array, namespace
from .._support.pseudo_random import pseudo_random
from .._support.pytree import PyTree


class Constraints(PyTree):
    """The set in which z lies. A solution is a z with z = project(z − w).

    Its fields are scalars or vectors, and in a batch a vector may have a leading axis.
    """

    words: ClassVar[str] = "these constraints"
    """How a message names it."""

    @property
    def kind(self) -> Hashable:
        """All of it that a plan may depend on."""
        return type(self)

    def project(self, x: Array) -> Array:
        """A point of the set, which is x itself if that is one."""
        raise NotImplementedError

    def residual(self, z: Vector, w: Vector) -> Vector:
        """The natural residual, which is 0 just at a solution."""
        return z - self.project(z - w)

    def derivative(self, x: Array, dx: Array) -> Array:
        """That of the projection at x, along dx."""
        return jax.jvp(self.project, (x,), (dx,))[1]

    # How it joins rows

    def uniform(self, scale: Array) -> Array:
        """The largest scale among the rows that are projected together, for each of them.

        To divide w by this changes no solution.
        """
        return namespace(scale).full_like(scale, scale.max())

    def joined(self, labels: Array | None) -> Array | None:
        """The components of the problem, from those of its matrix. None stands for only one."""
        return None

    def with_bounds(self, change: Callable[[Array], Array]) -> Self:
        """The set with this done to each vector of bounds. Only a box is ever reordered by it."""
        return self

    # Its input

    def checked(self, n: int) -> "Constraints":
        """With arrays for its fields. It raises for what is malformed, if the host can read it."""
        return self

    def sound_rows(self, q: Array) -> Array:
        """The same tests, in a program."""
        return jnp.isfinite(self.project(q))

    # What spares work, or sharpens a verdict

    @property
    def is_plain(self) -> bool:
        """Whether it is a cone, as z ≥ 0 is. Then 0 is the origin, and no bound has rounding."""
        return False

    @property
    def has_corner(self) -> bool:
        return False

    def corner(self, like: Array) -> Array:
        """A trivial guess that, unlike the origin, moves when the set is shifted."""
        raise NotImplementedError

    def free(self, z: Array, step: Array) -> Array:
        """The rows in which a solution moves with w. `step` is w in the units of z."""
        return self.derivative(z - step, pseudo_random(z, 0)) != 0

    def held(self, z: Array, w: Array) -> Array:
        """Rows in which z is known to be where w presses it."""
        return namespace(z).zeros(z.shape, bool)

    def terms(self, product: Array, size: Array, scale: Array) -> Array:
        """What the residual's rounding is relative to, from |A||z|, |z| and the rows' scale.

        The projection may mix the rows that it takes together, and cancel against z.
        """
        return self.uniform(namespace(size).maximum(product, scale * size))

    def is_undecided(self, z: Array, w: Array) -> Array:
        """Whether a polish on the host could settle which side of a kink z is on."""
        return FALSE

    def off_kinks(self, x: Array, error: Array) -> Array:
        """Where the projection's derivative is taken, if x is only known to within the error."""
        return x

    can_shift: ClassVar[bool] = False
    """Whether it has the next two, in a form that keeps all the digits of a small change."""

    def shifted(self, centre: Array) -> Self:
        """The set for z − centre."""
        raise NotImplementedError

    def unshifted(self, centre: Array, change: Array) -> Array:
        """The z for a point of that set."""
        raise NotImplementedError
