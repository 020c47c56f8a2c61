"""What an iterate is worth once rounding is allowed for, and the status that follows."""

from typing import NamedTuple

from jax import Array

from .._arrays import epsilon
from .._control import when
from .._operators import Vector, dot, join
from .criterion import Criterion, Errors


class Audit(NamedTuple):
    """What the rounding errors in Az mean for an iterate.

    Attributes:
        unscaled: The unscaled error, less each row's rounding, as a share of the load.
        passes: The relative rule is met.
        floor: Rounding explains the error in both senses.
        small: The scaled error is within the leeway.
        clear: So is the unscaled error, with its rounding left in.
        resolved: That rounding is too small to hide a wrong answer.
        held: The rows at a bound, at least, are clear. An exact iterate needs no more.
        swamped: z is so large that rounding drowns q in every row, as on an infeasible problem.
    """

    unscaled: Array
    passes: Array
    floor: Array
    small: Array
    clear: Array
    resolved: Array
    held: Array
    swamped: Array


def unscaled_error(criterion: Criterion, z: Vector, w: Vector) -> Array:
    """As a share of the load, with its rounding left in; 0 where the rule does not use it."""
    xp = criterion.problem.xp
    if criterion.limits.relative is None:
        return xp.zeros_like(criterion.load)
    forces = criterion.forces(z, w)
    return xp.sqrt(dot(forces, forces))


def audit_if_near(
    criterion: Criterion, z: Vector, w: Vector, errors: Errors, doubt: Array
) -> Audit:
    """For steps so cheap that even the unscaled error has to wait until the scaled one passes.

    The full audit costs a product with |A|, which a run that goes well does not pay.
    """

    def closer(criterion: Criterion, z: Vector, w: Vector, errors: Errors, doubt: Array) -> Audit:
        unscaled = unscaled_error(criterion, z, w)
        doubt |= ~criterion.met(criterion.joined(errors, unscaled))
        return when(doubt, audit, (criterion, z, w), _clean(unscaled))

    blank = _clean(criterion.problem.xp.zeros_like(errors.leading))
    if errors.relative is None:
        return when(doubt, audit, (criterion, z, w), blank)
    return when(doubt | criterion.met(errors), closer, (criterion, z, w, errors, doubt), blank)


def _clean(unscaled: Array) -> Audit:
    no = unscaled < 0
    return Audit(unscaled, no, no, no, ~no, ~no, ~no, no)


def audit(criterion: Criterion, z: Vector, w: Vector) -> Audit:
    criterion, problem, z, w = criterion.complete(), criterion.problem, join(z), join(w)
    xp, eps, leeway, load = problem.xp, epsilon(z), criterion.leeway, criterion.load
    rounding, free = eps * problem.A.magnitude(abs(z)), (problem.low < z) & (z < problem.high)
    unit = xp.where(criterion.reference > 0, criterion.reference, 1)
    forces, blur = abs(criterion.forces(z, w)), (rounding + eps * abs(problem.q)) / load
    # In these units a square overflows only where its size has already decided the matter.
    vectors = xp.stack(
        [
            problem.residual(z, w * criterion.weight) / unit,
            rounding * criterion.weight / unit,
            criterion.origin / unit,
            forces,
            xp.maximum(forces - 8 * blur, 0),
            xp.where(free, 0, forces),
            blur,
            xp.where(free, blur, 0),
            xp.where(free, criterion.origin_w / load, 0),
        ]
    )
    error, noise, offset, raw, unscaled, at_bounds, blurred, free_blur, borne = xp.sqrt(
        (vectors * vectors).sum(axis=1)
    )
    size, limit = 1 + 1e3 * eps * offset, criterion.limits.relative
    limit = xp.zeros_like(unit) if limit is None else limit / unit
    # What the free rows bear at the origin counts too: they may all have been at rest there.
    room = xp.maximum(leeway * xp.maximum(borne, 1), limit)
    return Audit(
        unscaled=unscaled,
        passes=(xp.maximum(error, unscaled) <= limit) & (criterion.limits.relative is not None),
        # An error that is not small is never put down to rounding: on an infeasible problem z, and
        # with it the noise, can grow without limit.
        floor=(error <= xp.minimum(100 * noise, 1e-2 * size)) & (raw <= 100 * blurred),
        small=error <= leeway * size,
        clear=raw <= room,
        resolved=free_blur <= 10 * room,
        held=at_bounds <= room,
        swamped=(noise > 0.1 * (1 + offset)) & (criterion.reference > 0),
    )


class Finding(NamedTuple):
    """`stalled`: the precision cannot meet the tolerance, or cannot tell whether it is met."""

    converged: Array
    stalled: Array
    swamped: Array


def judge(
    criterion: Criterion, z: Array, w: Array, errors: Errors, spent: Array, exact: Array, wary: bool
) -> Finding:
    """The verdict on an iterate whose `errors` are by both parts of the rule, or upper bounds.

    `spent` says that the method can do no more, so that rounding may be blamed for the rest.
    `wary` is for methods that can leap to a huge z, as the multipliers of a program may be.
    """
    problem = criterion.problem
    # These bounds on the noise need no product with A.
    peak = epsilon(z) * len(z) ** 0.5 * abs(z).max()
    noisy = peak > 0.1 * criterion.reference
    if errors.relative is not None:
        noisy |= peak * problem.scale.max() > 10 * criterion.leeway * criterion.load
    passed = criterion.met(errors)
    # A sweep that was merely cut short needs no audit: its reviews have allowed for rounding.
    found = when(noisy | ~passed & (spent | wary), audit, (criterion, z, w), _clean(0 * peak))
    passed |= found.passes

    trusted = found.clear & found.resolved | exact & found.held
    excused = spent & found.floor & (found.small | exact) & criterion.lenient
    converged = (passed | excused) & trusted
    if wary and criterion.lenient:
        converged &= exact | does_little_work(criterion, z, w)
    converged |= criterion.met_absolutely(errors)  # The paper's rule asks no more than it says.
    sound = ~found.swamped
    return Finding(converged & sound, (passed | spent & found.floor) & sound, found.swamped)


def does_little_work(criterion: Criterion, z: Array, w: Array) -> Array:
    """The residual's work along z, a program's duality gap, is small beside that of the load."""
    moved = (z - criterion.origin) / criterion.units.leading
    work = 1 + dot(abs(moved), abs(criterion.origin_w)) / criterion.load
    return abs(dot(moved, criterion.forces(z, w))) <= criterion.leeway / 10 * work
