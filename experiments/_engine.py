"""Sequential impulses in Numba, as a physics engine runs them on its list of contacts."""

import math
from typing import Any

import numba
import numpy as np


@numba.njit(fastmath=True, inline="always")
def _projected(n: float, s: float, t: float, mu: float) -> tuple[float, float, float]:
    n = max(n, 0.0)
    kept = min(mu * n / math.sqrt(s * s + t * t + 1e-300), 1.0)
    return n, kept * s, kept * t


@numba.njit(fastmath=True, inline="always")
def _apply(u: Any, response: Any, bodies: Any, c: int, n: float, s: float, t: float) -> None:
    for side in range(2):
        body = bodies[c, side]
        for j in range(6):
            u[body, j] += (
                response[c, side, 0, j] * n
                + response[c, side, 1, j] * s
                + response[c, side, 2, j] * t
            )


@numba.njit(fastmath=True)
def sequential_impulses(
    J: Any,
    bodies: Any,
    inverse_mass: Any,
    q: Any,
    mu: float,
    sweeps: int,
    omega: float,
    restarted: bool,
) -> Any:
    """For spheres, whose three rows do not couple. `restarted` is as in `RestartedGaussSeidel`."""
    live: Any = np.flatnonzero(bodies[:, 0] >= 0)
    response = np.zeros_like(J)
    gain = np.zeros((len(J), 3))
    for c in live:
        for side in range(2 if bodies[c, 1] >= 0 else 1):
            for i in range(3):
                for j in range(6):
                    response[c, side, i, j] = J[c, side, i, j] * inverse_mass[bodies[c, side], j]
                    gain[c, i] += response[c, side, i, j] * J[c, side, i, j]
        gain[c, 0], gain[c, 1] = omega / gain[c, 0], omega / max(gain[c, 1], gain[c, 2])

    z = np.zeros((len(J), 3))
    u = np.zeros((len(inverse_mass) + 1, 6))  # The world's row is the last.
    z_before, u_before = z.copy(), u.copy()
    k = 0
    for _ in range(sweeps):
        if restarted:
            _extrapolate(
                z, z_before, u, u_before, response, bodies, live, mu, max(k - 1, 0) / (k + 2)
            )
        agreement = 0.0
        for c in live:
            first, second = bodies[c, 0], bodies[c, 1]
            n, s, t = q[3 * c], q[3 * c + 1], q[3 * c + 2]
            for j in range(6):
                n += J[c, 0, 0, j] * u[first, j] + J[c, 1, 0, j] * u[second, j]
                s += J[c, 0, 1, j] * u[first, j] + J[c, 1, 1, j] * u[second, j]
                t += J[c, 0, 2, j] * u[first, j] + J[c, 1, 2, j] * u[second, j]
            a, b, d = z[c, 0], z[c, 1], z[c, 2]
            n, s, t = _projected(a - gain[c, 0] * n, b - gain[c, 1] * s, d - gain[c, 1] * t, mu)
            z[c, 0], z[c, 1], z[c, 2] = n, s, t
            _apply(u, response, bodies, c, n - a, s - b, t - d)
            if restarted:
                agreement += (n - a) * (a - z_before[c, 0]) + (s - b) * (b - z_before[c, 1])
                agreement += (t - d) * (d - z_before[c, 2])
        k = 0 if k > 1 and agreement < 0 else k + 1
    return z.ravel()


@numba.njit(fastmath=True)
def _extrapolate(
    z: Any,
    z_before: Any,
    u: Any,
    u_before: Any,
    response: Any,
    bodies: Any,
    live: Any,
    mu: float,
    weight: float,
) -> None:
    """In place. The velocities follow linearly, and are corrected where the projection bites."""
    _move_on(z.reshape(-1), z_before.reshape(-1), weight)
    _move_on(u.reshape(-1), u_before.reshape(-1), weight)
    for c in live:
        a, b, d = z[c, 0], z[c, 1], z[c, 2]
        if a < 0 or b * b + d * d > (mu * a) ** 2:
            n, s, t = _projected(a, b, d, mu)
            z[c, 0], z[c, 1], z[c, 2] = n, s, t
            _apply(u, response, bodies, c, n - a, s - b, t - d)


@numba.njit(fastmath=True)
def _move_on(now: Any, before: Any, weight: float) -> None:
    for i in range(len(now)):
        step = now[i] - before[i]
        before[i] = now[i]
        now[i] += weight * step
