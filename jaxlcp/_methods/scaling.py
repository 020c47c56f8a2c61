"""The units in which a matrix is balanced."""

from typing import NamedTuple, Self

from jax import Array

from .._control import repeat
from .._linear import System
from .problem import Problem


class Scaling(NamedTuple):
    """A/`rows`, divided by `root` on both sides, has rows and columns of about unit 1-norm.

    Ruiz's scaling is the same on both sides, so a monotone matrix stays monotone. Scaling the rows
    alone keeps the solutions but spoils that. So it is done only if it makes |A| more nearly
    symmetric, as it does where the rows were scaled apart before.
    """

    rows: Array
    root: Array

    @classmethod
    def of(cls, problem: Problem[System]) -> Self:
        A, xp = problem.A, problem.xp
        ones = xp.ones_like(problem.scale)
        norms = xp.where(problem.scale > 0, problem.scale, 1)

        def asymmetry(rows: Array) -> Array:
            ratio = A.transposed_magnitude(1 / rows) / (norms / rows)
            return abs(xp.log(xp.where((ratio > 0) & (problem.scale > 0), ratio, 1))).sum()

        rows = xp.where(2 * asymmetry(norms) < asymmetry(ones), norms, 1)

        def balance(root: Array) -> Array:
            size = xp.maximum(A.magnitude(1 / root) / rows, A.transposed_magnitude(1 / root / rows))
            return xp.where(size > 0, xp.sqrt(size) * xp.sqrt(root), root)

        typical = (problem.scale / rows).max()
        return cls(rows, repeat(8, balance, ones * xp.sqrt(xp.where(typical > 0, typical, 1))))
