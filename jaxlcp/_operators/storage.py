"""What the methods may ask of a matrix, whichever way it is stored."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax

from .._support.arrays import Array, clip
from .._support.pytree import PyTree
from .analysis.entries import gather
from .parts import Vector


class Rule(NamedTuple):
    """How a substitution turns sᵢ = Σ_{j<i} aᵢⱼvⱼ into vᵢ.

    With t = offset + gain·s, v is t clipped to [low, high], plus `leak` times what the clip
    removed. Without the last three fields the substitution is a linear triangular solve.
    """

    offset: Vector
    gain: Array
    low: Array | None = None
    high: Array | None = None
    leak: Array | None = None

    @property
    def is_linear(self) -> bool:
        return self.low is None and self.high is None

    def __call__(self, s: Array) -> Array:
        return self.activate(self.offset + self.gain * s)

    def activate(self, t: Array) -> Array:
        v = clip(t, self.low, self.high)
        return v if self.leak is None else v + self.leak * (t - v)

    def rows(self, take: Callable[[Array], Array]) -> "Rule":
        """The rule of some rows; scalar fields hold for all of them."""
        return jax.tree.map(lambda field: take(field) if field.ndim else field, self)


class Point(NamedTuple):
    """An iterate z, and any linear function of it that sweeps carry along to save a product."""

    z: Vector
    carried: Vector | None


class Storage(PyTree):
    """A matrix as an executor holds it. Vectors are in its row order, which `arrange` gives."""

    diagonal: Array

    is_precise: ClassVar[bool] = False
    """Whether it can form Az + q beyond the working precision, so that refinement can settle z."""

    has_entries: ClassVar[bool] = True
    """If not, the norms of its rows and `magnitude` are estimates, and `diagonal` may be None."""

    @property
    def is_jitted(self) -> bool:
        """Whether its product is compiled even on the host, so that a run of steps can be too."""
        return False

    def matvec(self, v: Vector) -> Vector:
        raise NotImplementedError

    def magnitude(self, v: Array) -> Array:
        """|A|v."""
        return jax.tree.map(lambda x: abs(x) if x.dtype.kind == "f" else x, self).matvec(v)

    def partition(self, v: Array) -> Vector:
        """v in the form in which sweeps carry it."""
        return v

    def arrange(self, v: Array) -> Array:
        return v

    def restore(self, v: Array) -> Array:
        return v

    def adopt(self, v: Array, source: "Storage") -> Array:
        """A vector in this storage's order, from that of another."""
        return self.arrange(source.restore(v))


class Splitting(Storage):
    """A matrix held as its diagonal and its strictly lower and upper parts, for sweeps."""

    def lower(self, v: Vector) -> Vector:
        raise NotImplementedError

    def upper(self, v: Vector) -> Vector:
        raise NotImplementedError

    def substitute(self, rule: Rule) -> tuple[Vector, Vector]:
        """The v with v = rule(lower(v)), and lower(v)."""
        raise NotImplementedError

    def solve_lower(self, pivot: Array, b: Vector) -> Vector:
        """The v with pivot·v + lower(v) = b."""
        return self.substitute(Rule(b / pivot, -1 / pivot))[0]

    def solve_upper(self, pivot: Array, b: Vector) -> Vector:
        """The v with pivot·v + upper(v) = b."""
        raise NotImplementedError

    def matvec(self, v: Vector) -> Vector:
        return self.lower(v) + self.diagonal * v + self.upper(v)


class Reordered(Splitting):
    """A splitting of PAPᵀ. `order` holds P and its inverse, or None where P is the identity."""

    order: tuple[Array, Array] | None

    def arrange(self, v: Array) -> Array:
        return v if self.order is None else gather(v, self.order[0])

    def restore(self, v: Array) -> Array:
        return v if self.order is None else gather(v, self.order[1])
