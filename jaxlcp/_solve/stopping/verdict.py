"""What an iterate is worth once rounding is allowed for.

Each row is forgiven its own rounding, and each component is judged by itself. The symbols and the
numbers of the clauses are those of docs/mathematics.md.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._methods import ROUNDINGS
from ..._operators import Vector, join, largest
from ..._support.arrays import FALSE, TRUE, Array, clip, epsilon, int32
from ..._support.control import select, when
from .criterion import Criterion, Errors, reciprocal, shrink

_NOT_SMALL = 1e-2  # A relative error beyond this is never put down to rounding.
# How far the rounding of an offset may move z, as a share of that offset: a few digits above each
# precision. Sweeps go on until they stall, or have got within the smaller number of roundings.
_DRIFT_64, _DRIFT_32, _DRIFT_SOUGHT = 1e-12, 1e-5, 32
_PESSIMISM = 10  # A bound on the rounding is about this many times its usual size.
_CANCELLATION = 0.1  # With this much noise beside the anchor's residual, q is lost in Az.
_GAP = 0.1  # The share of the leeway that a program's objective may be off by.

FLOOR = 100
"""Over-relaxation can keep a residual this many roundings from zero."""

CONVERGED, STALLED, UNSOLVED, CANCELLED = map(int32, range(4))
"""The verdicts, from the best to the worst. A problem gets that of its worst component."""


class Evidence(NamedTuple):
    """What a run says of its iterate. Only a direct method has the last two.

    Attributes:
        errors: By the whole rule, with nothing forgiven for the rounding of Az.
        exhausted: More steps would not help, so that rounding may be blamed for the rest.
        solved: The iterate comes from a direct solve, and is not the start.
        exact: Refinement has settled it.
    """

    errors: Errors
    exhausted: Array
    solved: Array | None = None
    exact: Array | None = None


class Norms(NamedTuple):
    """Over each component. Scaled vectors are shares of R, and forces shares of F."""

    residual: Array  # ρ
    error: Array  # ρ ⊖ 8εo
    noise: Array  # n
    own_noise: Array  # n ⊖ o/10
    force: Array  # f
    rounding: Array  # e
    excess: Array  # f ⊖ 8e
    scaled_excess: Array  # ρ ⊖ 8e/s
    imbalance: Array  # f ⊖ h
    imbalance_at_bounds: Array
    imbalance_sought: Array  # f ⊖ h, for the smaller drift
    free_rounding: Array  # e ⊖ 10h
    free_load: Array  # w at the anchor


class Audit(NamedTuple):
    """The clauses of the verdict, for each component."""

    norms: Norms
    gap: Array
    work: Array
    rtol: Array | float
    leeway: Array | float
    room: Array  # G

    @classmethod
    def of(
        cls, criterion: Criterion, z: Array, w: Array, solved: Array | bool, drift: float
    ) -> Self:
        problem = criterion.problem
        anchor = criterion.anchored()
        eps = epsilon(z)
        xp = problem.xp
        free = problem.constraints.free(z, anchor.weight * w)
        per_reference, per_load = reciprocal(anchor.reference), reciprocal(anchor.load)
        residual = criterion.scaled(z, w) * per_reference
        moved = (z - anchor.z) * per_reference
        scaled = anchor.weight * per_reference  # From a force to a share of R.
        force = abs(residual) * (to_force := 1 / (scaled * anchor.load))
        size = criterion.size(z)
        product = eps * problem.constraints.terms(problem.A.magnitude(size), size, problem.scale)
        rounding = (product + eps * abs(problem.q)) * per_load
        offset = per_drift = xp.zeros((), z.dtype)
        if not problem.constraints.is_plain:
            shift = anchor.z if criterion.centre is None else anchor.z + criterion.centre
            offset = problem.A.magnitude(abs(shift)) * scaled
            per_drift = offset * _stiffness(criterion, moved, residual, force, solved)
        harmless = drift * per_drift
        error = shrink(residual, ROUNDINGS * eps * offset)
        imbalance = shrink(force, harmless)
        load = anchor.w * per_load
        vectors = Norms(
            residual=residual,
            error=error,
            noise=product * scaled,
            own_noise=xp.where(anchor.trivial, 0, shrink(product * scaled, _CANCELLATION * offset)),
            force=force,
            rounding=rounding,
            excess=(excess := shrink(force, ROUNDINGS * rounding)),
            scaled_excess=excess / to_force,
            imbalance=imbalance,
            imbalance_at_bounds=xp.where(free, 0, imbalance),
            imbalance_sought=shrink(force, _DRIFT_SOUGHT * eps * per_drift),
            free_rounding=xp.where(free, shrink(rounding, _PESSIMISM * harmless), 0),
            free_load=xp.where(free, load, 0),
        )
        works = moved * error * to_force, abs(moved * load)
        # A square overflows only where its size has decided already.
        sums = problem.components.sums_and_squares(works, vectors)
        norms = Norms(*map(xp.sqrt, sums[2:]))
        rtol = 0.0 if criterion.rtol is None else criterion.rtol
        leeway = criterion.leeway
        # What the free rows bear at the anchor counts too: they may all have been at rest there.
        room = xp.maximum(leeway * xp.maximum(norms.free_load, 1), rtol)
        return cls(norms, sums[0], sums[1], rtol, leeway, room)

    def meets_tolerance(self) -> Array:
        """Clause 1."""
        return (self.norms.error <= self.rtol) & (self.norms.excess <= self.rtol)

    def is_at_rounding_floor(self, by_rows: bool) -> Array:
        """Clause 2. On an infeasible problem z, and with it the noise, can grow without limit.

        A solve with the right bounds active leaves each row no more than its own rounding.
        """
        n = self.norms
        explained = (n.residual <= FLOOR * n.noise) & (n.force <= FLOOR * n.rounding)
        if by_rows:
            explained = (n.scaled_excess <= self.rtol) & (n.excess <= self.rtol)
        return explained & (n.error <= _NOT_SMALL) | self.meets_tolerance()

    def is_within_leeway(self) -> Array:
        """Clause 3."""
        return self.norms.error <= self.leeway

    def is_balanced(self) -> Array:
        """Clause 4."""
        return self.norms.imbalance <= self.room

    def is_balanced_at_bounds(self) -> Array:
        return self.norms.imbalance_at_bounds <= self.room

    def is_resolved(self) -> Array:
        """Clause 5: the rounding of the free rows is too small to hide a wrong answer."""
        return self.norms.free_rounding <= _PESSIMISM * self.room

    def has_cancelled(self) -> Array:
        """Clause 6: z is so large that q is lost in the rounding of Az."""
        return self.norms.own_noise > _CANCELLATION

    def has_small_gap(self) -> Array:
        """Clause 7: the residual's work along z, a program's duality gap, is small."""
        return abs(self.gap) <= _GAP * self.leeway * (1 + self.work)


def judge(
    criterion: Criterion, z: Vector, w: Vector, evidence: Evidence, due: Array = TRUE
) -> tuple[Array, Errors]:
    """The verdict if one is `due`, and the errors with rounding forgiven where it was looked into.

    An iterate of moderate size that meets the tolerance is spared the audit's product with |A|.
    """
    if due is FALSE:  # The host knows at once.
        return UNSOLVED, evidence.errors
    doubt = ~criterion.met(evidence.errors) | _is_large(criterion, z, evidence)
    otherwise = select(due, CONVERGED, UNSOLVED), evidence.errors
    return when(due & doubt, lambda: audited(criterion, z, w, evidence), otherwise)


def audited(criterion: Criterion, z: Vector, w: Vector, evidence: Evidence) -> tuple[Array, Errors]:
    """`judge`, by all the clauses."""
    xp = criterion.problem.xp
    errors, exhausted, solved, exact = evidence
    z = join(z)
    w = join(w)
    direct = solved is not None
    lenient = criterion.tolerance.is_lenient
    drift = _DRIFT_64 if z.dtype == np.float64 else _DRIFT_32
    exact = exact is not None and exact
    audit = Audit.of(criterion, z, w, solved is not None and solved, drift)

    by_rows = direct and not criterion.problem.A.is_precise  # The host has `exact` to tell.
    passed = criterion.met(errors)
    floor = exhausted & audit.is_at_rounding_floor(by_rows)
    watched = criterion.errors(z, w)
    if criterion.rtol is not None:  # A tolerance that was named also holds with nothing forgiven.
        passed = passed | audit.meets_tolerance() & (lenient or criterion.met(watched))
    excused = floor & (audit.is_within_leeway() | exact) & lenient
    trusted = audit.is_balanced() & audit.is_resolved() | exact & audit.is_balanced_at_bounds()
    if direct and lenient:  # It can leap to a huge z, as a program's multipliers may be.
        trusted &= exact | audit.has_small_gap()
    # The paper's absolute rule asks no more than it says.
    converged = (passed | excused) & trusted | criterion.met_absolutely(errors)
    verdicts = xp.where(converged, CONVERGED, xp.where(passed | floor, STALLED, UNSOLVED))
    verdict = xp.where(audit.has_cancelled(), CANCELLED, verdicts).max()

    norms = audit.norms
    imbalance = xp.where(norms.imbalance_sought <= audit.room, 0, norms.imbalance_sought)
    error = xp.maximum(xp.maximum(norms.error, norms.excess), imbalance)
    return verdict, watched.at_least(error.max())


def _is_large(criterion: Criterion, z: Vector, evidence: Evidence) -> Array:
    """Whether clauses 5 to 7 could fail, by bounds that need no product with A."""
    problem = criterion.problem
    anchor = criterion.anchor
    leeway = criterion.leeway
    root = len(problem.q) ** 0.5
    stiffest = largest(problem.scale)
    noise = root * epsilon(stiffest)  # For each unit of the largest entry of z.
    if anchor is None:  # R is at least the peak over the largest row norm, or over 1.
        assert criterion.peak is not None
        return noise * largest(abs(z)) * clip(stiffest, 1, None) > _CANCELLATION * criterion.peak
    resolved = _PESSIMISM * leeway * anchor.load / stiffest
    room = clip(resolved, None, _CANCELLATION * anchor.reference)
    share = criterion.size(z) * (noise / room)
    if evidence.solved is not None:
        gap = root * evidence.errors.leading * abs(z - anchor.z) / anchor.reference
        share = clip(share, gap / (_GAP * leeway), None)
    return ~(largest(share) <= 1)


def _stiffness(
    criterion: Criterion, moved: Array, residual: Array, force: Array, solved: Array | bool
) -> Array:
    """κ, the force that moves z by a unit.

    A dominant row is as stiff as its margin (Varah's bound). Otherwise the stiffness is the load
    over the distance that it has moved z. Sweeps that rounding has kept from taking up even half of
    the load have not measured that. Then the residual's Rayleigh quotient tells noise from a smooth
    load, for which it is about the square root of the stiffness. But where the unknown is the
    change from the anchor, no rounding keeps it from taking up the load.
    """
    problem = criterion.problem
    anchor = criterion.anchored()
    xp = problem.xp
    response = anchor.weight * join(problem.A.matvec(residual))
    terms = moved**2, force**2, residual**2, residual * response, abs(anchor.z)
    distance, left, size, work, offset = problem.components.sums(*terms)
    quotient = xp.minimum(xp.maximum(work, 0) / xp.where(size > 0, size, 1), 1)
    unmeasured = xp.where(offset > 0, quotient**2, 0)
    stiffness = xp.where((left <= 0.5**2) | solved, xp.maximum(distance, 1) ** -0.5, unmeasured)
    if not problem.A.has_entries:  # Estimates prove no margin.
        return stiffness
    margin = (2 * problem.A.diagonal - problem.scale) * (anchor.reference / anchor.load)
    return xp.maximum(margin, stiffness)
