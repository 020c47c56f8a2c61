"""What an iterate is worth once rounding is allowed for, and the status that follows.

Each row is forgiven its own rounding, and each component is judged by itself. So a large entry
excuses nothing in rows that it does not enter.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._operators import Vector, join
from .._support.arrays import epsilon
from .._support.control import when
from .criterion import ROUNDINGS, Criterion, Errors, less

_FLOOR = 100  # Over-relaxation can keep a residual this many roundings from zero.
_HIDDEN = 10  # A bound on the rounding is about this many times its usual size.
_NOT_SMALL = 1e-2  # A relative error beyond this is never put down to rounding.
_DROWNED = 0.1  # With this much noise beside the anchor's residual, q is lost in Az.
# How far the rounding of an offset may move z, as a share of that offset: a few digits above each
# precision. Sweeps go on until they stall, or have got within the smaller number of roundings.
_DRIFT_64, _DRIFT_32, _DRIFT_SOUGHT = 1e-12, 1e-5, 32


class Audit(NamedTuple):
    """What the rounding errors in Az mean for an iterate. Each holds only if in all components.

    Attributes:
        share: The worst error by the relative rule, less each row's rounding if that is `clear`.
        passes: The relative rule is met.
        floor: Where it is not, rounding explains the error in both senses.
        small: The scaled error is within the leeway.
        clear: So is the unscaled error, with its rounding left in.
        resolved: That rounding is too small to hide a wrong answer.
        held: The rows at a bound, at least, are clear. An exact iterate needs no more.
        workless: The residual does little work.
        swamped: In some component z is so large that rounding drowns q, as if it is infeasible.
    """

    share: Array
    passes: Array
    floor: Array
    small: Array
    clear: Array
    resolved: Array
    held: Array
    workless: Array
    swamped: Array


def audit_if_near(
    criterion: Criterion, z: Vector, w: Vector, errors: Errors, doubt: Array
) -> Audit:
    """For steps so cheap that the rest of the rule has to wait until the watched error passes.

    The full audit costs a product with |A|, which a run that goes well does not pay.
    """

    strictly = functools.partial(audit, drift=_DRIFT_SOUGHT * epsilon(errors.leading))

    def closer(criterion: Criterion, z: Vector, w: Vector, errors: Errors, doubt: Array) -> Audit:
        share = criterion.share(z, w)
        doubt |= ~criterion.met(criterion.joined(errors, share))
        return when(doubt, strictly, (criterion, z, w), _clean(share))

    blank = _clean(criterion.problem.xp.zeros_like(errors.leading))
    if errors.relative is None:
        return when(doubt, strictly, (criterion, z, w), blank)
    return when(doubt | criterion.met(errors), closer, (criterion, z, w, errors, doubt), blank)


def _clean(share: Array) -> Audit:
    no = share < 0
    return Audit(share, no, no, no, ~no, ~no, ~no, ~no, no)


def audit(
    criterion: Criterion, z: Vector, w: Vector, solved: Any = False, drift: float | None = None
) -> Audit:
    """`solved` says that z comes from a direct solve; `drift` is as in `_harmless_force`."""
    criterion, problem, z, w = criterion.complete(), criterion.problem, join(z), join(w)
    xp, eps, anchor, leeway = problem.xp, epsilon(z), criterion.anchor, criterion.leeway
    free = (problem.low < z) & (z < problem.high)
    # Scaled vectors are shares of the anchor's reference, and forces are shares of its load.
    scaled = criterion.weight / anchor.reference
    residual = problem.residual(z, w * criterion.weight) / anchor.reference
    forces, rounding = abs(criterion.forces(z, w)), eps * problem.A.magnitude(abs(z))
    blur = (rounding + eps * abs(problem.q)) / anchor.load
    offset = harmless = xp.zeros((), z.dtype)
    if not problem.is_plain:
        offset = problem.A.magnitude(abs(anchor.z)) * scaled
        harmless = offset * _harmless_force(criterion, z, residual, forces, solved, drift)

    def beyond(v: Array, allowance: Any) -> Array:
        return xp.maximum(v - allowance, 0)

    error = less(residual, ROUNDINGS * eps * offset)
    length = _norms(
        criterion,
        residual=residual,
        error=error,
        noise=rounding * scaled,
        own_noise=beyond(rounding * scaled, _DROWNED * offset),
        forces=forces,
        unscaled=beyond(forces, ROUNDINGS * blur),
        harmful=beyond(forces, harmless),
        at_bounds=xp.where(free, 0, beyond(forces, harmless)),
        blur=blur,
        free_blur=xp.where(free, beyond(blur, _HIDDEN * harmless), 0),
        borne=xp.where(free, anchor.w / anchor.load, 0),
    )
    rtol = 0 if criterion.rtol is None else criterion.rtol
    share = xp.maximum(length["error"], length["unscaled"])
    passes = (share <= rtol).all() & (criterion.rtol is not None)
    if not criterion.lenient:  # A tolerance that was named also holds with nothing forgiven.
        passes &= criterion.met(criterion.errors(z, w))
    # On an infeasible problem z, and with it the noise, can grow without limit.
    floor = (length["residual"] <= _FLOOR * length["noise"]) & (length["error"] <= _NOT_SMALL)
    floor &= length["forces"] <= _FLOOR * length["blur"]
    # What the free rows bear at the anchor counts too: they may all have been at rest there.
    room = xp.maximum(leeway * xp.maximum(length["borne"], 1), rtol)
    clear = length["harmful"] <= room
    return Audit(
        share=xp.maximum(share, xp.where(clear, 0, length["harmful"])).max(),
        passes=passes,
        floor=(floor | (share <= rtol)).all(),
        small=(length["error"] <= leeway).all(),
        clear=clear.all(),
        resolved=(length["free_blur"] <= _HIDDEN * room).all(),
        held=(length["at_bounds"] <= room).all(),
        workless=does_little_work(criterion, z, error * anchor.reference),
        swamped=((length["own_noise"] > _DROWNED) & ~anchor.trivial).any(),
    )


def _norms(criterion: Criterion, **vectors: Array) -> dict[str, Array]:
    """Over each component. A share's square overflows only where its size has decided already."""
    problem = criterion.problem
    squares = problem.xp.stack(list(vectors.values())) ** 2
    return dict(zip(vectors, problem.xp.sqrt(problem.components.sum(squares)), strict=True))


def _harmless_force(
    criterion: Criterion, z: Array, residual: Array, forces: Array, solved: Any, drift: float | None
) -> Array:
    """For each unit of a row's offset from 0, the force that moves z by only `drift` of it.

    A dominant row is as stiff as its margin (Varah's bound). Otherwise the stiffness is the load
    over the distance that it has moved z. Sweeps that rounding has kept from taking up even half of
    the load have not measured that. Then the residual's Rayleigh quotient tells noise from a smooth
    load, for which it is about the square root of the stiffness.
    """
    problem, anchor, xp = criterion.problem, criterion.anchor, criterion.problem.xp
    if drift is None:
        drift = _DRIFT_64 if z.dtype == np.float64 else _DRIFT_32
    response = criterion.weight * join(problem.A.matvec(residual))
    terms = ((z - anchor.z) / anchor.reference) ** 2, forces**2, residual**2, residual * response
    moved, left, size, work = problem.components.sum(xp.stack(terms))
    quotient = xp.maximum(work, 0) / xp.where(size > 0, size, 1)
    measured = (left <= 0.5**2) | solved
    stiffness = xp.where(measured, xp.maximum(moved, 1) ** -0.5, xp.minimum(quotient, 1) ** 2)
    margin = (2 * problem.diagonal - problem.scale) * (anchor.reference / anchor.load)
    return drift * xp.maximum(margin, stiffness)


class Finding(NamedTuple):
    """`stalled`: the precision cannot meet the tolerance, or cannot tell whether it is met."""

    converged: Array
    stalled: Array
    swamped: Array


class Provenance(NamedTuple):
    """What a run says of its iterate.

    Attributes:
        direct: Its method can leap to a huge z, as the multipliers of a program may be.
        stepped: It took a step.
        spent: It can do no more, so that rounding may be blamed for the rest.
        exact: Refinement has settled the iterate.
    """

    direct: bool
    stepped: Array
    spent: Array
    exact: Array


def judge(criterion: Criterion, z: Array, w: Array, errors: Errors, run: Provenance) -> Finding:
    """The verdict on an iterate whose `errors` are by the whole rule, or upper bounds."""
    problem, anchor = criterion.problem, criterion.anchor
    spent = run.spent & run.stepped
    # These bounds on the noise need no product with A.
    peak = epsilon(z) * len(z) ** 0.5 * abs(z).max()
    noisy = peak > _DROWNED * anchor.reference.min()
    if errors.relative is not None:
        noisy |= peak * problem.scale.max() > _HIDDEN * criterion.leeway * anchor.load.min()
    passed = criterion.met(errors)
    wary = run.direct and criterion.lenient
    # A sweep that was merely cut short needs no audit: its reviews have allowed for rounding.
    due = noisy | ~passed & (spent | run.direct)
    if wary:
        due |= ~does_little_work(criterion, z, criterion.scaled(z, w))
    found = when(due, audit, (criterion, z, w, run.stepped & run.direct), _clean(0 * peak))
    passed |= found.passes

    trusted = found.clear & found.resolved | run.exact & found.held
    excused = spent & found.floor & (found.small | run.exact) & criterion.lenient
    converged = (passed | excused) & trusted
    if wary:
        converged &= run.exact | found.workless
    converged |= criterion.met_absolutely(errors)  # The paper's rule asks no more than it says.
    sound = ~found.swamped
    return Finding(converged & sound, (passed | spent & found.floor) & sound, found.swamped)


def does_little_work(criterion: Criterion, z: Array, scaled: Array) -> Array:
    """A scaled residual's work along z, a program's duality gap, is small beside the load's."""
    problem, anchor = criterion.problem, criterion.anchor
    moved = (z - anchor.z) / anchor.reference
    terms = [moved * scaled / criterion.weight, abs(moved * anchor.w)]
    gap, work = problem.components.sum(problem.xp.stack(terms)) / anchor.load[None]
    return (abs(gap) <= criterion.leeway / 10 * (1 + work)).all()
