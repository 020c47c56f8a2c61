"""`contacts`: from a caller's arrays to the operator."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, frozen, is_readable, namespace, where
from ..._support.checks import as_real, require
from .operator import ContactOperator


def contacts(J: Any, bodies: Any, inverse_mass: Any, compliance: Any = 0) -> ContactOperator:
    """The matrix A = J M⁻¹ Jᵀ + diag(compliance) of contacts between bodies, held as its factors.

    Every array may be traced, so the contacts can change inside `jit` and `scan`. Their number is
    that of the slots, of which any may be empty. There z and w are 0, whatever J, q and the bounds
    hold. The operator's `velocity_change(z)` is M⁻¹Jᵀz, with a row for each body.

    Args:
        J: (c, 2, d, k). Each of c slots has d rows, on the k freedoms of each of two bodies.
        bodies: (c, 2) integers. The world is -1, and a slot with two of those is empty.
        inverse_mass: (b, k) for diagonal ones, or (b, k, k). With 0 a body does not move.
        compliance: A scalar, or (c,) with a value for each slot, or (c, d) or (c·d,) for each row.

    Raises:
        ValueError, TypeError: For malformed input. If it is traced, a body out of range, a negative
            mass or compliance, or a NaN makes a solve end with `INVALID_INPUT`, and `unroll` NaN.

    >>> J = np.array([[1.0, 0], [1, -1], [0, 0]]).reshape(3, 2, 1, 1)  # Two stacked weights.
    >>> op = jaxlcp.contacts(J, [[0, -1], [1, 0], [-1, -1]], inverse_mass=[[1.0], [0.5]])
    >>> z = jaxlcp.solve(op, [-1, 0, 0]).z
    >>> z.round(6).tolist(), op.velocity_change(z).round(6).tolist()
    ([3.0, 2.0, 0.0], [[1.0], [1.0]])
    """
    J = as_real(J, "J")
    bodies = as_real(bodies, "bodies")
    inverse_mass = as_real(inverse_mass, "inverse_mass")
    _require_shapes(J, bodies, inverse_mass)
    compliance = _by_row(as_real(compliance, "compliance"), J)
    world = len(inverse_mass)
    is_diagonal = inverse_mass.ndim == 2
    J = where(bodies[..., None, None] >= 0, J, 0)  # Whatever is there, even NaN, is never read.
    compliance = where((bodies >= 0).any(axis=1)[:, None], compliance, 1)

    masses = inverse_mass if is_diagonal else inverse_mass.diagonal(axis1=1, axis2=2)
    numbers = bodies.astype(np.int32)  # A narrower type may not hold the world's number.
    is_exact = (numbers == bodies) & ((numbers >= 0) == (bodies >= 0))
    is_known = is_exact & (numbers >= -1) & (numbers < world)
    tests = [
        (is_known, bodies, f"bodies must be from -1 to {world - 1}"),
        (masses >= 0, masses, "inverse_mass must not be negative or NaN"),
        (compliance >= 0, compliance, "compliance must not be negative or NaN"),
    ]
    for name, values in ("J", J), ("inverse_mass", inverse_mass), ("compliance", compliance):
        tests.append((abs(values) < np.inf, values, f"{name} must be finite"))
    for holds, values, message in tests:
        if is_readable(holds):
            require(holds, values, message)
        else:
            compliance = compliance + jnp.where(holds.all(), 0, jnp.nan)
    rows = where(is_known & (numbers >= 0), numbers, world)
    J, rows, inverse_mass, compliance = map(frozen, (J, rows, inverse_mass, compliance))
    return ContactOperator(J, rows, inverse_mass, compliance, is_diagonal)


def _require_shapes(J: Array, bodies: Array, inverse_mass: Array) -> None:
    if J.ndim != 4 or J.shape[1] != 2 or 0 in J.shape[2:]:
        hint = "; for a batch use jax.vmap" if J.ndim > 4 else ""
        raise ValueError(f"J must have shape (slots, 2, rows, freedoms), not {J.shape}{hint}")
    c, _, _, k = J.shape
    if bodies.shape != (c, 2):
        raise ValueError(f"J has {c} slots, so bodies must have shape {(c, 2)}, not {bodies.shape}")
    if bodies.dtype.kind not in "iu":
        raise TypeError(f"bodies must hold integers, not values of dtype {bodies.dtype}")
    if inverse_mass.shape[1:] not in ((k,), (k, k)):
        raise ValueError(
            f"J has {k} freedoms for each body, so inverse_mass must have shape (bodies, {k}) or "
            f"(bodies, {k}, {k}), not {inverse_mass.shape}"
        )


def _by_row(compliance: Array, J: Array) -> Array:
    c, _, d, _ = J.shape
    if compliance.shape not in (shapes := ((), (c,), (c, d), (c * d,))):
        raise ValueError(f"compliance must have one of the shapes {shapes}, not {compliance.shape}")
    if compliance.size == c * d:
        return compliance.reshape(c, d)
    return namespace(compliance).broadcast_to(compliance[..., None], (c, d))
