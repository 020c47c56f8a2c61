"""What steers a pivot, packed into integers.

On a CPU each array in a loop's carry costs a kernel, and a pivot has room for only eight.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..._operators import gather
from ..._support.arrays import Array

_FIELD = 2**9 - 1  # A turn has nine bits for a tag, and as many for a row. So n is at most 240.
_ENDED = _FIELD  # The tag that follows t, whose leaving ends the path.
_AT_LOW, _AT_HIGH = 2**9, 2**10  # Flags above a tag, for the bound at which z last left the basis.


class Tags(NamedTuple):
    """For each pair (zᵢ, wᵢ), twice the column of its nonbasic variable, plus 1 if that is w.

    Once z has left the basis there is a flag too, unless it can only be held at 0.
    """

    codes: Array

    @classmethod
    def start(cls, n: int) -> Self:
        """Each z is nonbasic in its own column. t, the last, is entering."""
        rows = np.arange(n + 1, dtype=np.int32)
        return cls(2 * rows + (rows == n))

    @property
    def free(self) -> Array:
        """Where z is basic, or is entering."""
        return self.codes & 1 == 1

    @property
    def columns(self) -> Array:
        return (self.codes & _FIELD) >> 1

    @property
    def has_never_left(self) -> Array:
        return self.codes < _AT_LOW

    @property
    def has_not_left_at_high(self) -> Array:
        return self.codes < _AT_HIGH

    def exchanged(self, column: Array, at_high: Array | None) -> Self:
        """As if each pair's basic variable left for this column, and a z at the bound given."""
        codes = 2 * column + (~self.codes & 1)
        if at_high is None:
            return type(self)(codes)
        bound = jnp.where(at_high, np.int32(_AT_HIGH), np.int32(_AT_LOW))
        return type(self)(codes | jnp.where(self.free, bound, self.codes & ~_FIELD))


class Turn(NamedTuple):
    """Of the `missing` pair one variable has just left the basis. The other `falls` or rises."""

    code: Array

    @classmethod
    def first(cls, n: int) -> Self:
        """t is about to fall."""
        return cls._of(0, jnp.asarray(True), n, 2 * n)

    def after(self, leaving: Array, rises: Array, tags: Tags) -> Self:
        """The next, if this row's basic variable leaves. A path that has ended keeps its turn.

        One is packed for each row, so that a single gather picks it.
        """
        rows = np.arange(len(rises), dtype=np.int32)
        partners = jnp.where(rows == rows[-1], _ENDED, tags.codes & _FIELD)
        turns = self._of(self.pivots + 1, rises, rows, partners)
        return type(self)(gather(jnp.where(self.is_open, turns.code, self.code), leaving))

    @classmethod
    def _of(cls, pivots: Array | int, falls: Array, missing: Array | int, tag: Array | int) -> Self:
        return cls(pivots << 19 | falls.astype(np.int32) << 18 | missing << 9 | tag)

    @property
    def pivots(self) -> Array:
        return self.code >> 19

    @property
    def falls(self) -> Array:
        return self.code >> 18 & 1 == 1

    @property
    def missing(self) -> Array:
        return self.code >> 9 & _FIELD

    @property
    def entering(self) -> Array:
        """The column of the variable that moves."""
        return (self.code & _FIELD) >> 1

    @property
    def is_open(self) -> Array:
        return self.code & _FIELD != _ENDED
