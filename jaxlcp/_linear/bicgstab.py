"""The recurrence of van der Vorst's BiCGSTAB, for either executor."""

from typing import NamedTuple, Self

from .._operators import dot
from .._support.arrays import Array, Map, namespace, ratio


class BiCGSTAB(NamedTuple):
    """An iterate x for Ax = b, its residual r, the direction p, and ρ = bᵀr.

    ρ is 0 once a step has broken down, and no further one should be taken.
    """

    x: Array
    r: Array
    p: Array
    rho: Array

    @classmethod
    def start(cls, b: Array) -> Self:
        return cls(namespace(b).zeros_like(b), b, b, dot(b, b))

    def step(self, product: Map, b: Array) -> Self:
        x, r, p, rho = self
        xp = namespace(b)
        v = product(p)
        alpha = ratio(rho, dot(b, v))
        s = r - alpha * v
        t = product(s)
        omega = ratio(dot(t, s), dot(t, t))
        x = x + alpha * p + omega * s
        r = s - omega * t
        next_rho = dot(b, r)
        beta = ratio(next_rho, rho) * ratio(alpha, omega)
        sound = xp.isfinite(beta) & (beta != 0)
        return type(self)(x, r, r + beta * (p - omega * v), xp.where(sound, next_rho, 0))
