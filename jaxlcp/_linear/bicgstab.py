"""The recurrence of van der Vorst's BiCGSTAB, for either executor."""

from typing import NamedTuple, Self

from .._operators import dot
from .._support.arrays import Array, Map, namespace, ratio


class BiCGSTAB(NamedTuple):
    """An iterate x for Ax = b, its residual r, the direction p, and ρ = bᵀr."""

    x: Array
    r: Array
    p: Array
    rho: Array

    @classmethod
    def start(cls, b: Array) -> Self:
        return cls(namespace(b).zeros_like(b), b, b, dot(b, b))

    def step(self, product: Map, b: Array) -> tuple[Self, Array]:
        """The next iterate, and False if the step broke down, so that no other can follow."""
        x, r, p, rho = self
        v = product(p)
        alpha = ratio(rho, dot(b, v))
        s = r - alpha * v
        t = product(s)
        omega = ratio(dot(t, s), dot(t, t))
        x = x + alpha * p + omega * s
        r = s - omega * t
        next_rho = dot(b, r)
        beta = ratio(next_rho, rho) * ratio(alpha, omega)
        p = r + beta * (p - omega * v)
        return type(self)(x, r, p, next_rho), namespace(b).isfinite(beta) & (beta != 0)
