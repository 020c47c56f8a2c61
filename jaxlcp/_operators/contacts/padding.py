"""Scenes of different sizes, held so that one compiled program serves them all."""

from collections.abc import Sequence

import numpy as np

from ..._support.arrays import Array, frozen
from .operator import ContactOperator


def with_empty_slots(
    scenes: Sequence[ContactOperator], gaps: Sequence[range]
) -> list[ContactOperator]:
    """Concrete operators of one shape. The rows of each one's gap are empty, as are its last."""
    if len({(A.values.shape[2:], A._is_diagonal) for A in scenes}) > 1:
        raise ValueError(
            "the contacts of a family must agree in their rows, in their bodies' freedoms, and in "
            "whether inverse_mass holds diagonals or blocks"
        )
    d = scenes[0]._rows_of_a_contact
    slots = max(A.shape[0] + len(gap) for A, gap in zip(scenes, gaps, strict=True)) // d
    world = max(A._world for A in scenes)

    def padded(A: ContactOperator, gap: range) -> ContactOperator:
        places = np.r_[: gap.start // d, gap.stop // d : len(A.values) + len(gap) // d]
        bodies = np.where(A._bodies == A._world, world, A._bodies)
        return A._replace(
            values=_spread(A.values, places, slots, 0),
            _bodies=_spread(bodies, places, slots, world),
            _inverse_mass=_spread(A._inverse_mass, np.arange(A._world), world, 0),
            _compliance=_spread(A._compliance, places, slots, 1),
        )

    return list(map(padded, scenes, gaps))


def _spread(rows: Array, places: np.ndarray, length: int, blank: int) -> Array:
    table = np.full((length, *rows.shape[1:]), blank, rows.dtype)
    table[places] = rows
    return frozen(table)
