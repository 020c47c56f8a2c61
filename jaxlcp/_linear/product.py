"""The storage of a matrix that has no entries."""

from typing import Any, ClassVar, Self

from .._operators import MatrixFree, Storage, pseudo_random
from .._support.arrays import Array

_TO_ONE_NORM = 2  # From a sum with random signs to about the sum of a stencil's magnitudes.


class ProductStorage(Storage):
    """`diagonal` is None, a scalar or a vector, as the caller gave it."""

    diagonal: Any
    A: MatrixFree

    has_entries: ClassVar[bool] = False

    @property
    def is_jitted(self) -> bool:
        return not self.A._is_on_host

    @classmethod
    def of(cls, A: MatrixFree) -> Self:
        return cls(A._diagonal, A._replace(_diagonal=None))

    def matvec(self, v: Array) -> Array:
        return self.A._matvec(v)

    def magnitude(self, v: Array) -> Array:
        """An estimate, which is good in a norm over the rows, but not for each."""
        return abs(self.matvec(v)) + _TO_ONE_NORM * abs(self.matvec(v * pseudo_random(v, 0)))
