"""Time steps in float32, whose whole change may lie within the tolerance or the rounding of z.

Two things keep a simulation from freezing or drifting. A warm start has to be improved by some
digits, and the unknown is the change of z, which has all its digits however small it is. The
verdict is still that of the whole z.
"""

import numpy as np

from ..._methods import Method
from ..._operators import Vector, squares
from ..._support.arrays import Array, clip, epsilon
from .criterion import RTOL_32, Criterion
from .verdict import FLOOR

_GAIN = 1e-3  # The share of a time step's change that may be left undone.
_NEAR = 0.1  # From a start with a larger error, the change could be much larger than z.

AT_REST = 1e-9 / RTOL_32
"""As a share of the tolerance. A million time steps this small would change z by a thousandth."""


def is_coarse(criterion: Criterion) -> bool:
    """Whether float32's default tolerance holds, as it does for such data in the host's float64."""
    problem = criterion.problem
    on_host = problem.xp is np and criterion.rtol == RTOL_32
    return criterion.tolerance.is_lenient and (problem.q.dtype == np.float32 or bool(on_host))


def posed(
    criterion: Criterion, method: Method, z: Array, w: Array, cold: bool
) -> tuple[Criterion, Array, Array]:
    """What a run from (z, w) solves, where it starts, and the share of the tolerance it aims at."""
    problem = criterion.problem
    whole = problem.xp.ones((), z.dtype)
    if not is_coarse(criterion):
        return criterion, z, whole
    may_be_far_from_zero = not cold or problem.constraints.has_corner
    can_shift = method._suits_changes and problem.constraints.can_shift
    if can_shift and z.dtype == np.float32 and may_be_far_from_zero:
        criterion, z = _centred(criterion, z, w)
    return criterion, z, whole if cold else _goal(criterion, z, w)


def may_be_rounding(criterion: Criterion, z: Vector, error: Array) -> Array | bool:
    """Whether rounding could be what keeps sweeps at this error.

    The verdict forgives the rounding of all of z. But only that of a change can hold a change up.
    """
    return criterion.centre is None or error <= FLOOR * _last_bits(criterion, z)


def _centred(criterion: Criterion, z: Array, w: Array) -> tuple[Criterion, Array]:
    """The same problem and rule, for the change from z if that is near, or else from the origin."""
    problem = criterion.problem
    anchor = criterion.anchored()
    xp = problem.xp
    near = criterion.whole_errors(z, w).leading <= _NEAR
    centre = xp.where(near, z, problem.origin)
    q = xp.where(near, w, problem.origin_w)
    constraints = problem.constraints.shifted(centre)
    problem = problem._replace(q=q, constraints=constraints, known_origin_w=q)
    anchor = anchor._replace(z=anchor.z - centre)
    return criterion._replace(problem=problem, anchor=anchor, centre=centre), z - centre


def _goal(criterion: Criterion, z: Array, w: Array) -> Array:
    """A gain on the start, unless the rounding of the unknown puts that out of reach."""
    assert criterion.rtol is not None
    wanted = clip(_GAIN * criterion.errors(z, w).leading, _last_bits(criterion, z), None)
    return clip(wanted / criterion.rtol, AT_REST, 1)


def _last_bits(criterion: Criterion, z: Vector) -> Array:
    """One rounding of each entry, as a relative error."""
    unit = epsilon(criterion.problem.q) * criterion.anchored().per_total
    return criterion.problem.xp.sqrt(*squares(z * unit))
