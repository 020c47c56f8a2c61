"""What the methods may ask of a matrix, whichever way it is stored."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._pytree import PyTree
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
        v = jnp.clip(t, self.low, self.high)
        return v if self.leak is None else v + self.leak * (t - v)

    def rows(self, take: Callable[[Array], Array]) -> "Rule":
        """The rule of some rows; scalar fields hold for all of them."""
        return jax.tree.map(lambda field: take(field) if field.ndim else field, self)


class Storage(PyTree):
    """A matrix on the device. Vectors are in its own row order, which `arrange` gives them."""

    diagonal: Array

    def matvec(self, v: Vector) -> Vector:
        raise NotImplementedError

    def absolute(self) -> Self:
        """|A|, in the same storage."""
        return jax.tree.map(lambda x: jnp.abs(x) if x.dtype.kind == "f" else x, self)

    def arrange(self, v: Array) -> Array:
        return v

    def restore(self, v: Array) -> Array:
        return v


class Splitting(Storage):
    """A matrix held as its diagonal and its strictly lower and upper parts, for sweeps."""

    def partition(self, v: Array) -> Vector:
        """v in the form in which sweeps carry it."""
        return v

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

    def matvec(self, v: Vector) -> Vector:
        return self.lower(v) + self.diagonal * v + self.upper(v)


class System(Storage):
    """A matrix whose principal blocks can be solved with, for Newton-type steps."""

    def solver(self, free: Array, shift: Array, scale: Array) -> Callable[[Array], Array]:
        """The map from b to the x with (A + diag(shift))x = b on `free` rows, and 0 elsewhere.

        `scale` holds the 1-norms of A's rows. A singular block gives a non-finite or inaccurate x.
        """
        size = scale + shift
        weight = jnp.where(free, 1 / jnp.where(size > 0, size, 1), 0)
        solve = self.factor(weight, free.astype(weight.dtype), jnp.where(free, weight * shift, 1))
        return lambda b: jnp.where(free, solve(jnp.where(free, weight * b, 0)), 0)

    def factor(self, left: Array, right: Array, extra: Array) -> Callable[[Array], Array]:
        """A solver for diag(left)·A·diag(right) + diag(extra)."""
        raise NotImplementedError
