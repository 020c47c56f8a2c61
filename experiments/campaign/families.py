"""The kinds of problem. A sparse family has one pattern for each size."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.random import Generator

from jaxlcp import gallery

from .planted import Planted


class Draw(NamedTuple):
    """What a family is asked for: about `n` unknowns, and a condition of up to 10 to `digits`."""

    rng: Generator
    n: int
    digits: float
    boxed: bool
    dimension: int

    def condition(self) -> float:
        return 10 ** self.rng.uniform(0, self.digits)

    def sizes(self, n: int) -> np.ndarray:
        return self.rng.uniform(0.2, 1, n)


Family = Callable[[Draw], Planted]


def definite(draw: Draw) -> Planted:
    return scattered(draw, _definite(draw, draw.n))


def nonsymmetric(draw: Draw) -> Planted:
    A = _definite(draw, draw.n)
    skew = draw.rng.normal(size=(draw.n, draw.n))
    return scattered(draw, A + (skew - skew.T) * draw.rng.random() / draw.n)


def program(draw: Draw) -> Planted:
    """The optimality conditions of a quadratic program, with fewer active rows than free ones."""
    rng = draw.rng
    m = draw.n // 4
    k = draw.n - m
    H = _definite(draw._replace(digits=draw.digits / 2), k)
    B = rng.normal(size=(m, k)) / math.sqrt(k)
    A = np.block([[H, -B.T], [B, np.zeros((m, m))]])
    free = np.r_[rng.permutation(k) < 2 * k // 3, rng.permutation(m) < (m + 1) // 2]
    objective = np.arange(draw.n) < k
    return on_bounds(
        draw, A, draw.sizes(draw.n) * free, draw.sizes(draw.n) * ~free, objective=objective
    )


def control(draw: Draw) -> Planted:
    """Forces of at most 1 on a cart, whose speed sums them. They saturate for long stretches."""
    rng = draw.rng
    n = draw.n
    effort = 10**-draw.digits / 2
    response = np.tril(np.ones((n, n))) / n
    one = np.ones(n)
    A = response.T @ response + effort * np.eye(n)
    wish = 3 * np.sin(rng.uniform(3, 30) * np.arange(n) / n + rng.uniform(0, 6))
    z = np.clip(wish, -1, 1)
    firmness = effort * 10 ** rng.uniform(2, 3)
    changes = A @ rng.normal(size=n), rng.normal() * one
    return Planted(A, A - effort * np.eye(n), z, firmness * (z - wish), -one, one, *changes)


def least_squares(draw: Draw) -> Planted:
    """Of a blurred image. Most eigenvalues are near the ridge, so block pivots alone cycle."""
    return scattered(draw, gallery.deblurring(1, math.isqrt(draw.n), ridge=1 / draw.condition())[0])


def redundant(draw: Draw) -> Planted:
    """More contacts than freedoms. Some squeeze a body from both sides, and need bear no load."""
    rng = draw.rng
    n = draw.n
    m = n // 2
    pairs = rng.integers(0, n // 6 + 1)
    J = rng.normal(size=(n, m)) / math.sqrt(m)
    free = rng.random(n) < rng.choice([0.15, 0.9])
    z = draw.sizes(n)
    free[: 2 * pairs] = True
    J[pairs : 2 * pairs] = -J[:pairs]
    z[pairs : 2 * pairs] = z[:pairs]
    inverse_mass = draw.condition() ** (-rng.random(m) / 2)
    A, dA = ((J * d) @ J.T for d in (inverse_mass, inverse_mass * rng.normal(size=m)))
    dq = J @ (inverse_mass * rng.normal(size=m))
    return _floored(A, dA, z * free, draw.sizes(n) * ~free, dq, (J * inverse_mass).T)


def friction(draw: Draw) -> Planted:
    """Blocks on three feet that stick, slide or fall, as Stewart and Trinkle pose them."""
    parts = zip(*(_block(draw) for _ in range(draw.n // 12)), strict=True)
    joined = (scipy.linalg.block_diag(*x) if x[0].ndim == 2 else np.concatenate(x) for x in parts)
    return _floored(*joined)


def string(draw: Draw) -> Planted:
    return _smooth(draw, laplacian(draw.n, 1), order=1)


def beam(draw: Draw) -> Planted:
    return _smooth(draw, laplacian(draw.n, 1) @ laplacian(draw.n, 1), order=2)


def strip(draw: Draw) -> Planted:
    """A long plate, five points across, with free sides. Its band is wide enough for tiles."""
    across = laplacian(5, 1) - scipy.sparse.diags_array([1.0, 0, 0, 0, 1])
    curvature = scipy.sparse.kronsum(across, laplacian(draw.n // 5, 1), "csr") / 2
    return _smooth(draw, curvature @ curvature, order=2)


def membrane(draw: Draw) -> Planted:
    return _smooth(draw, laplacian(draw.n, 2), order=1)


def one_sided(draw: Draw) -> Planted:
    """A membrane that is symmetric but for one row, as at a Neumann boundary."""
    A = laplacian(draw.n, 2).tolil()
    row = draw.rng.integers(A.shape[0] - 1)
    A[row, [j for j in A.rows[row] if j > row]] *= 0.5
    return _smooth(draw, A, order=1)


def laplacian(n: int, dimension: int) -> Any:
    """Second differences on a line or a square of about n points."""
    m = n if dimension == 1 else math.isqrt(n)
    line = 2 * scipy.sparse.eye_array(m) - sum(scipy.sparse.eye_array(m, k=k) for k in (-1, 1))
    return scipy.sparse.csr_array(
        line if dimension == 1 else scipy.sparse.kronsum(line, line, "csr")
    )


def _definite(draw: Draw, n: int) -> np.ndarray:
    Q = np.linalg.qr(draw.rng.normal(size=(n, n)))[0]
    A = (Q * np.geomspace(1, 1 / draw.condition(), n)) @ Q.T
    return (A + A.T) / 2


def scattered(draw: Draw, A: np.ndarray) -> Planted:
    """Some of the w are as small beside A's entries as its least eigenvalue could be."""
    free = draw.rng.random(draw.n) < draw.rng.uniform(0.3, 0.9)
    force = draw.sizes(draw.n) * draw.condition() ** (-draw.rng.random(draw.n) / 2)
    return on_bounds(draw, A, draw.sizes(draw.n) * free, force * ~free)


def _smooth(draw: Draw, stiffness: Any, order: int) -> Planted:
    """One implicit time step. It leaves the floor in bumps, and presses lightly between them."""
    rng = draw.rng
    n = stiffness.shape[0]
    soft = 4.0**order / draw.condition()
    A = scipy.sparse.csr_array(stiffness + soft * scipy.sparse.eye_array(n))
    A.eliminate_zeros()
    A.sort_indices()
    wave = np.sin(rng.uniform(3, 12) * np.arange(n) / n + rng.uniform(0, 1)) + 0.3
    free = wave > 0
    force = draw.sizes(n) * max(soft, (10 / n) ** (2 * order))
    return on_bounds(draw, A, np.where(free, 0.05 + wave, 0), force * ~free)


def on_bounds(draw: Draw, A: Any, gap: np.ndarray, force: np.ndarray, **known: Any) -> Planted:
    """The problem whose solution is `gap` from a bound, and is pressed against it by `force`."""
    rng = draw.rng
    n = len(gap)
    left, right = rng.normal(size=(2, n))
    if scipy.sparse.issparse(A):
        dA = A.copy()
        dA.data *= np.repeat(left, np.diff(A.indptr)) + left[A.indices]
    else:
        dA = A * (left[:, None] + left)
    lower = np.zeros(n)
    upper = np.full(n, np.inf)
    d_bounds = np.zeros(n)
    if draw.boxed:
        lower = lower - rng.random()
        d_bounds = rng.normal(size=n)
        upper = np.where(rng.random(n) < 0.7, lower + 2, np.inf)
    z = lower + gap
    side = 1
    if draw.boxed and not scipy.sparse.issparse(A):
        side = np.where((upper < np.inf) & (rng.random(n) < 0.4), -1, 1)
        z = np.where(side > 0, z, upper - gap)
    return Planted(A, dA, z, side * force, lower, upper, A @ right, d_bounds, **known)


def _floored(A: Any, dA: Any, z: Any, w: Any, dq: Any, view: Any) -> Planted:
    zero = np.zeros(len(z))
    return Planted(A, dA, z, w, zero, zero + np.inf, dq, zero, view)


def _block(draw: Draw) -> tuple[np.ndarray, ...]:
    """For each foot a normal impulse, then two tangential ones, and last the sliding speed."""
    rng = draw.rng
    mu = rng.uniform(0.3, 1)
    speed = rng.uniform(0.2, 1)
    normals = np.column_stack([np.zeros(3), np.ones(3), [-1, rng.uniform(-0.5, 0.5), 1]])
    tangent = np.array([1, 0, rng.uniform(0.1, 0.3)])
    J = np.vstack([normals, np.tile([tangent, -tangent], (3, 1)), np.zeros((3, 3))])
    rubs, cone = np.zeros((2, 12, 12))
    rubs[3:9, 9:] = np.eye(3).repeat(2, axis=0)
    cone[9:, :3] = np.eye(3)
    inverse_mass = draw.sizes(3)
    load = draw.sizes(3)
    zero = np.zeros(3)
    A = (J * inverse_mass) @ J.T + rubs - rubs.T + mu * cone
    dA = (J * inverse_mass * rng.normal(size=3)) @ J.T + rng.normal() * cone
    grip = mu * load.repeat(2)
    held = grip * rng.uniform(0.1, 0.4, 6)
    z, w = [
        (np.r_[load, held, zero], np.r_[np.zeros(9), mu * load - held.reshape(3, 2).sum(axis=1)]),
        (np.r_[load, grip * ([0, 1] * 3), zero + speed], np.r_[zero, [2 * speed, 0] * 3, zero]),
        (np.r_[np.zeros(9), zero + speed], np.r_[load, [speed] * 6, zero]),
    ][rng.integers(3)]
    return A, dA, z, w, J @ rng.normal(size=3), (J * inverse_mass).T
