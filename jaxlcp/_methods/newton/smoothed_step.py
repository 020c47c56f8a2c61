"""One Newton step on the smoothed law with a proximal term, and the search along it."""

from typing import NamedTuple, Self

import numpy as np

from ..._constraints import Friction, Smoothed
from ..._linear import NewtonMatrix
from ..._operators import Storage
from ..._support.arrays import Array
from ..problem import Problem
from .units import Units

_GAIN = 5.0  # ρ. Above 1 it weighs w more than z, which suits the soft modes of a pile.
_LENGTHS = 3.0 ** -np.arange(4)  # The steps that are tried. The last is taken if no other will do.
_SETBACK = 2.5  # A step may raise the residual by this factor. Strict descent sticks at kinks.
_OUTLIER = 2.5  # A contact has spoilt a step if it is left with so many times the mean residual.
_UNSOLVED = 0.5  # A linear solve that leaves this share of the residual has failed.


class Line(NamedTuple):
    """In its `Units`, a Newton step dx on r = x − P_τ(v), and the change dv in that argument.

    `defect` is what the linear solve has left of r.
    """

    law: Friction
    tau: Array
    x: Array
    v: Array
    dx: Array
    dv: Array
    r: Array
    defect: Array

    @classmethod
    def of(
        cls,
        problem: Problem[Storage],
        units: Units,
        x: Array,
        w: Array,
        sigma: Array,
        tau: Array,
        settled: Array,
    ) -> Self:
        """The rows that have `settled` become those of the identity, which cost nothing."""
        xp = problem.xp
        law = problem.law.in_units(units.z)
        gain = _GAIN / (1 + sigma)
        tau = tau / (1 + sigma)
        smoothed = Smoothed.at(law, v := x - gain * w, tau)
        r = xp.where(settled, 0, x - smoothed.value)
        D = smoothed.derivative
        weight = xp.where(settled, 0, gain / units.w)
        matrix = NewtonMatrix(D, weight, units.z, xp.where(settled, 1, gain * sigma))
        dx = matrix.solve(problem.A, -r)
        dx = xp.where(xp.isfinite(dx), dx, 0)
        dv = dx - gain * (problem.A.matvec(dx * units.z) / units.w + sigma * dx)
        return cls(law, tau, x, v, dx, dv, r, xp.where(settled, 0, r + dx - D @ dv))

    def at(self, length: Array) -> tuple[Array, Array]:
        return self.x + length * self.dx, self.v + length * self.dv

    def searched(self, problem: Problem[Storage], units: Units) -> tuple[Array, Array]:
        """The longest step that will do in each component, and the rows that spoil a whole one."""
        xp = problem.xp
        *tried, length = lengths = _LENGTHS.astype(self.x.dtype)
        x, v = self.at(xp.asarray(lengths[:-1, None]))
        squares = (x - Smoothed.at(self.law, v, self.tau).value) ** 2
        start, unsolved, *ends = problem.components.sums(self.r**2, self.defect**2, *squares)
        for longer, end in reversed(list(zip(tried, ends, strict=True))):
            length = xp.where(end <= _SETBACK**2 * start, longer, length)
        outlier = self.law.totals(squares[0]) > _OUTLIER**2 * start / units.rows
        return length, outlier | ~(unsolved <= _UNSOLVED**2 * start)
