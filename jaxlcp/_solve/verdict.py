"""What an iterate is worth once rounding is allowed for, and the status that follows."""

from typing import NamedTuple

from jax import Array

from .._arrays import epsilon, namespace, norm
from .._control import when
from .._operators import Vector, dot, join
from .criterion import Criterion, Errors


class Audit(NamedTuple):
    """What the rounding errors in Az mean for an iterate.

    Attributes:
        unscaled: The unscaled error, less each row's rounding, as a share of the load.
        floor: Rounding explains the error in both senses.
        small: The scaled error is within the leeway.
        clear: So is the unscaled error, with its rounding left in.
        resolved: That rounding is too small to hide a wrong answer.
        held: The rows at a bound, at least, are clear. An exact iterate needs no more.
        swamped: z is so large that rounding drowns q in every row, as on an infeasible problem.
    """

    unscaled: Array
    floor: Array
    small: Array
    clear: Array
    resolved: Array
    held: Array
    swamped: Array


def audit(criterion: Criterion, z: Vector, w: Vector, errors: Errors, doubt: Array) -> Audit:
    """The full audit costs a product with |A|, which a run that goes well does not pay.

    It is done in case of `doubt`, and where the scaled error passes but the unscaled one does not.
    """
    xp = criterion.problem.xp
    unscaled = xp.zeros_like(errors.leading)
    if errors.relative is not None:
        forces = criterion.forces(z, w)
        unscaled = xp.sqrt(dot(forces, forces))
        doubt = doubt | criterion.met(errors) & ~criterion.met(criterion.joined(errors, unscaled))
    return when(doubt, _audit, (criterion, z, w), _clean(unscaled))


def audit_if_near(
    criterion: Criterion, z: Vector, w: Vector, errors: Errors, doubt: Array
) -> Audit:
    """`audit`, for steps so cheap that even the unscaled error has to wait until it matters."""
    if errors.relative is None:
        return audit(criterion, z, w, errors, doubt)
    blank = _clean(criterion.problem.xp.zeros_like(errors.relative))
    return when(doubt | criterion.met(errors), audit, (criterion, z, w, errors, doubt), blank)


def _clean(unscaled: Array) -> Audit:
    no = namespace(unscaled).asarray(False)
    return Audit(unscaled, no, no, ~no, ~no, ~no, no)


def _audit(criterion: Criterion, z: Vector, w: Vector) -> Audit:
    criterion, problem, z, w = criterion.complete(), criterion.problem, join(z), join(w)
    xp, eps, leeway = problem.xp, epsilon(z), criterion.leeway
    rounding, free = eps * problem.A.magnitude(abs(z)), (problem.low < z) & (z < problem.high)

    noise = norm(rounding * criterion.weight)
    error, offset = norm(problem.residual(z, w * criterion.weight)), norm(criterion.origin)
    size = criterion.reference + 1e3 * eps * offset
    swamped = (noise > 0.1 * (criterion.reference + offset)) & (criterion.reference > 0)

    load = criterion.load
    forces, blur = abs(criterion.forces(z, w)), (rounding + eps * abs(problem.q)) / load
    # What the free rows bear at the origin counts too: they may all have been at rest there.
    borne = xp.maximum(norm(xp.where(free, criterion.origin_w, 0)) / load, 1)
    room = borne * leeway
    if criterion.limits.relative is not None:
        room = xp.maximum(room, criterion.limits.relative / criterion.reference)
    # An error that is not small is never put down to rounding: on an infeasible problem z, and
    # with it the noise, can grow without limit.
    floor = (error <= xp.minimum(100 * noise, 1e-2 * size)) & (norm(forces) <= 100 * norm(blur))
    return Audit(
        unscaled=norm(xp.maximum(forces - 8 * blur, 0)),
        floor=floor,
        small=error <= leeway * size,
        clear=~(norm(forces) > room),
        resolved=~(norm(xp.where(free, blur, 0)) > 10 * room),
        held=~(norm(xp.where(free, 0, forces)) > room),
        swamped=swamped,
    )


class Finding(NamedTuple):
    """`stalled`: the precision cannot meet the tolerance, or cannot tell whether it is met."""

    converged: Array
    stalled: Array
    swamped: Array


def judge(
    criterion: Criterion, z: Array, w: Array, errors: Errors, spent: Array, exact: Array, wary: bool
) -> Finding:
    """The verdict on an iterate whose `errors` cover both parts of the rule.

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
    found = when(noisy | ~passed, _audit, (criterion, z, w), _clean(0 * peak))

    trusted = found.clear & found.resolved | exact & found.held
    excused = spent & found.floor & (found.small | exact) & criterion.lenient
    converged = (passed | excused) & trusted
    if wary and criterion.lenient:
        converged &= exact | does_little_work(criterion, z, w)
    if errors.absolute is not None:  # The paper's rule asks for no more than it says.
        converged |= errors.absolute <= criterion.limits.absolute
    sound = ~found.swamped
    return Finding(converged & sound, (passed | spent & found.floor) & sound, found.swamped)


def does_little_work(criterion: Criterion, z: Array, w: Array) -> Array:
    """The residual's work along z, a program's duality gap, is small beside that of the load."""
    moved = (z - criterion.origin) / criterion.units.leading
    work = 1 + dot(abs(moved), abs(criterion.origin_w)) / criterion.load
    return abs(dot(moved, criterion.forces(z, w))) <= criterion.leeway / 10 * work
