"""The programs, in float64, each with a check of its answer. None calls back to the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlcp
from jaxlcp import gallery
from jaxlcp._solve.data import Data
from jaxlcp._solve.stopping.criterion import Tolerance
from jaxlcp._tuning import descent
from jaxlcp._tuning.objective import Batch
from jaxlcp._tuning.space import Space

from .. import _coulomb

_SOLVED = 1e-6  # The solver's own rule is 1e-8, in a norm that scales the rows.
_SUNK = 0.003  # A mean overlap of spheres. The motion is chaotic, and seeds give 0.0005 to 0.0008.


class Program(NamedTuple):
    """`function` returns an answer, and the steps that it took. `error` judges the answer."""

    function: Callable[..., tuple[Any, Any]]
    arguments: tuple[Any, ...]
    error: Callable[[Any], float]
    tolerance: float = _SOLVED


def _answer(solution: jaxlcp.Solution) -> tuple[jax.Array, jax.Array]:
    """NaN unless it has converged."""
    return jnp.where(solution.converged, solution.z, jnp.nan), solution.iterations


def _residual(z: np.ndarray, w: np.ndarray, q: np.ndarray) -> float:
    """That of the worst member, over its q."""
    return float(np.max(np.linalg.norm(np.minimum(z, w), axis=-1) / np.linalg.norm(q, axis=-1)))


def _sparse(A: Any, q: np.ndarray, method: jaxlcp.Method) -> Program:
    op = jaxlcp.prepare(A, method)

    def solve(q: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _answer(jaxlcp.solve(op, q, method))

    function = jax.vmap(solve) if q.ndim == 2 else solve
    return Program(function, (q,), lambda z: _residual(z, (A @ z.T).T + q, q))


def dense_batch(quick: bool, seed: int) -> Program:
    A, q = gallery.definite_batch(64 if quick else 4096, 32, seed)
    solve = jax.vmap(lambda A, q: _answer(jaxlcp.solve(A, q)))
    return Program(solve, (A, q), lambda z: _residual(z, np.einsum("kij,kj->ki", A, z) + q, q))


def batch_gradient(quick: bool, seed: int) -> Program:
    """Of the sum of z, with respect to q. Free entries have Aᵀg = −1, and the others g = 0."""
    batch = dense_batch(quick, seed)

    def total(A: jax.Array, q: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        z, steps = batch.function(A, q)
        return z.sum(), (z, steps)

    def gradient(A: jax.Array, q: jax.Array) -> tuple[Any, jax.Array]:
        g, (z, steps) = jax.grad(total, 1, has_aux=True)(A, q)
        return (z, g), steps

    def error(answer: tuple[np.ndarray, np.ndarray]) -> float:
        z, g = answer
        defect = np.where(z > 0, np.einsum("kji,kj->ki", batch.arguments[0], g) + 1, g)
        return float(np.max([batch.error(z), abs(defect).max()]))

    return Program(gradient, batch.arguments, error)


def paper_sweeps(quick: bool, seed: int) -> Program:
    return _sparse(*gallery.example1(40 if quick else 1000), jaxlcp.RATMMS(ordering="multicolour"))


def tuning_step(quick: bool, seed: int) -> Program:
    """The step that `tune` repeats. Its first one has to lower the loss."""
    A, q = gallery.example1(20 if quick else 300)
    horizon = 32
    method = jaxlcp.RATMMS(theta=0.5, omega3=np.full(len(q), 0.5), ordering="multicolour")
    stored = method._layout.compiled(jaxlcp.prepare(A), q.dtype)
    batch = Batch.of(stored, Data(q), Tolerance(rtol=1e-14), np.ones(1))
    space = Space.around(method, ["theta", "omega3"], q.dtype, tied=False)
    stride = descent.Stride(np.array(horizon, np.int32), np.array(0.01), np.array(0.9))

    def step(batch: Batch, stride: descent.Stride, offsets: Any) -> tuple[Any, Any]:
        memory = descent.first_memory(None, offsets)
        offsets, _, _ = descent.step(None, horizon, space, batch, stride, offsets, memory)
        return space.method(offsets), 2 * stride.horizon  # There and back.

    def error(moved: jaxlcp.Method) -> float:
        before, after = (jaxlcp.unroll(A, q, each, horizon).residual for each in (method, moved))
        return float(after / before)

    return Program(step, (batch, stride, space.zero()), error, tolerance=0.99)


def cycles(quick: bool, seed: int) -> Program:
    A, q = gallery.obstacle_family(*((16, 4) if quick else (64, 256)), seed)
    return _sparse(A, q, jaxlcp.Multigrid())


def band(quick: bool, seed: int) -> Program:
    return beam(300 if quick else 1000)


def beam(n: int) -> Program:
    """Its matrix is too ill conditioned for a residual to judge z, so a dense solve does."""
    A, q, lower = gallery.beam(n)
    op = jaxlcp.prepare(A)

    def error(z: np.ndarray) -> float:
        free = z > lower
        exact = np.full(n, lower)
        load = -(q + A @ np.where(free, 0, lower))
        exact[free] = np.linalg.solve(A[free][:, free].toarray(), load[free])
        pull = np.where(free, 0, -(A @ exact + q) / q)
        return float(np.max([abs(z / exact - 1) * abs(exact / lower), pull]))

    return Program(lambda q: _answer(jaxlcp.solve(op, q, lower=lower)), (q,), error, 1e-5)


def time_steps(quick: bool, seed: int) -> Program:
    """An American put at the money, beside a binomial tree."""
    put = gallery.AmericanPut(40, 1, *((801, 100) if quick else (1601, 800)))
    rate, volatility = 0.06, 0.2

    def price(rate: jax.Array, volatility: jax.Array) -> tuple[Any, Any]:
        path = put.path(rate, volatility)
        return path.values[-1, put.points // 2], path.iterations.sum()

    def error(value: np.ndarray) -> float:
        return float(abs(value / _by_tree(put, rate, volatility) - 1))

    return Program(price, (np.array(rate), np.array(volatility)), error, tolerance=1e-3)


def _by_tree(put: gallery.AmericanPut, rate: float, volatility: float, steps: int = 4000) -> float:
    up = np.exp(volatility * np.sqrt(put.years / steps))
    growth = np.exp(rate * put.years / steps)
    chance = (growth - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        held = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
        values = np.maximum(held, put.strike * (1 - up ** np.arange(-k, k + 1, 2)))
    return values[0]


def matrix_free(quick: bool, seed: int) -> Program:
    m = 64 if quick else 512
    op, q = gallery.rough_surface(m, seed=seed)

    def error(z: np.ndarray) -> float:
        gap = np.fft.irfft2(np.asarray(op.values) * np.fft.rfft2(z.reshape(m, m)), (m, m))
        return _residual(z, gap.ravel() + q, q)

    return Program(lambda q: _answer(jaxlcp.solve(op, q)), (q,), error)


def friction(quick: bool, seed: int) -> Program:
    boxes = gallery.landing_boxes(32 if quick else 4096, seed)

    def solve(A: jax.Array, q: jax.Array, mu: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _answer(jaxlcp.solve(A, q, friction=jaxlcp.Coulomb(mu)))

    def error(z: np.ndarray) -> float:
        return float(np.max([_coulomb.error(*box) for box in zip(*boxes, z, strict=True)]))

    return Program(jax.vmap(solve), boxes, error)


def changing_contacts(quick: bool, seed: int) -> Program:
    """A second of falling spheres, with schedules of the form that tuning gives a budget."""
    sweeps, steps = 20, 60
    omega = jaxlcp.Schedule(np.linspace(1.2, 0.8, sweeps), 1.0)
    momentum = jaxlcp.Schedule(np.linspace(0.6, 0, sweeps), 0.0)
    method = jaxlcp.PSOR(omega, momentum=momentum, ordering="multicolour")
    spheres = gallery.Spheres.dropped(*((2, 4) if quick else (10, 10)), seed, dtype="float64")

    def simulate(spheres: gallery.Spheres, method: jaxlcp.Method) -> tuple[jax.Array, int]:
        def step(spheres: gallery.Spheres, _: None) -> tuple[gallery.Spheres, None]:
            options: Any = {"friction": jaxlcp.Coulomb(0.5), "z0": spheres.warm_start}
            z = jaxlcp.unroll(*spheres.problem(), method, sweeps, **options).z
            return spheres.advanced(z), None

        return jax.lax.scan(step, spheres, length=steps)[0].overlaps, sweeps * steps

    return Program(simulate, (spheres, method), lambda overlaps: float(overlaps.mean()), _SUNK)


PROGRAMS: dict[str, Callable[[bool, int], Program]] = {
    make.__name__.replace("_", " "): make
    for make in (
        dense_batch,
        batch_gradient,
        paper_sweeps,
        tuning_step,
        cycles,
        band,
        time_steps,
        matrix_free,
        friction,
        changing_contacts,
    )
}
