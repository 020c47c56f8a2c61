"""One sweep of projected SOR on contacts with friction."""

from typing import NamedTuple

from .._constraints import Friction, held_within, within_disc
from .._operators import ContactSweeps, Point
from .._support.arrays import Array, namespace


class _Rule(NamedTuple):
    """For each contact, z ← P(z + offset − gain·Az). The tangents see the new normal entry."""

    offset: Array
    gain: Array
    coupling: Array
    mu: Array
    low: Array | None
    high: Array | None


def contact_sweep(
    A: ContactSweeps,
    q: Array,
    law: Friction,
    start: Point,
    omega: Array | float,
    push: Array | None = None,
) -> Point:
    """Both tangents of a contact take the shorter of their steps, or its law would not be round."""
    xp = namespace(q)
    gain = 1 / law.uniform(A.diagonal / omega)
    offset = -gain * q if push is None else push - gain * q
    offset, gain, coupling = map(A.contacts.table, (offset, gain, A.coupling))
    later = xp.zeros(len(q) - A.contacts.rows, q.dtype)

    def after_contacts(bound: Array | None, own: float) -> Array | None:
        return None if bound is None else xp.concatenate([xp.full_like(law.mu, own), bound])

    low, high = after_contacts(law.box.lower, 0), after_contacts(law.box.upper, xp.inf)
    mu = xp.concatenate([law.mu, later])
    return A.sweep(start, _update, _Rule(offset, gain, coupling, mu, low, high))


def _update(z: Array, product: Array, rule: _Rule) -> Array:
    x = z + rule.offset - rule.gain * product
    normal = held_within(x[..., 0], 0 if rule.low is None else rule.low, rule.high)
    x = x - rule.gain * rule.coupling * (normal - z[..., 0])[..., None]
    tangent = [x[..., i] for i in range(1, x.shape[-1])]
    return namespace(z).stack([normal, *within_disc(tangent, rule.mu * normal)[0]], axis=-1)
