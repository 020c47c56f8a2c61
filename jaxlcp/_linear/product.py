"""The storage of a matrix that has no entries."""

from typing import Any, ClassVar, Self

from .._operators import Operator, Storage
from .._support.arrays import Array
from .._support.pseudo_random import pseudo_random

_SIGNED_TO_ABSOLUTE = 2  # From a stencil's sum with random signs to about that of its magnitudes.


class ProductStorage(Storage):
    """`diagonal` is None, a scalar or a vector, as the operator knows it."""

    diagonal: Any
    A: Operator

    has_entries: ClassVar[bool] = False

    @property
    def is_jitted(self) -> bool:
        return not self.A._is_on_host

    @classmethod
    def of(cls, A: Operator) -> Self:
        return cls(A._known_diagonal(), A)

    def matvec(self, v: Array) -> Array:
        return self.A._matvec(v)

    def magnitude(self, v: Array) -> Array:
        """An estimate, which is good in a norm over the rows, but not for each."""
        return abs(self.matvec(v)) + _SIGNED_TO_ABSOLUTE * abs(self.matvec(v * pseudo_random(v, 0)))
