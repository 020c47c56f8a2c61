"""The linear solvers and the reductions of compiled programs, against NumPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxlcp
from jaxlcp._linear import BandLayout, KrylovLayout
from jaxlcp._linear.xla import band
from jaxlcp._linear.xla.band import NarrowSystem, TiledSystem, TridiagonalSystem
from jaxlcp._linear.xla.krylov import KrylovSystem
from jaxlcp._linear.xla.reduction import solve_staircase, tile_solver
from jaxlcp._operators import Components
from jaxlcp._support import reductions
from jaxlcp._support.platforms import OVERRIDE

from . import reference as ref

N = 50


def scrambled(A, rng):
    order = rng.permutation(A.shape[0])
    return scipy.sparse.csr_array(A)[order][:, order]


def skew(offsets):
    """No diagonal is stored, so elimination has to pivot, and BiCGSTAB breaks down at once."""
    upper = ref.banded(N, offsets)
    return upper - upper.T


RNG = np.random.default_rng(0)
CASES = {
    "diagonal": (3 * ref.banded(N, [0]), BandLayout(), TridiagonalSystem),
    "no diagonal": (skew([1]), BandLayout(), TridiagonalSystem),
    "a scrambled chain": (
        scrambled(ref.dominant(ref.banded(N, [-1, 1]), RNG), RNG),
        BandLayout(),
        TridiagonalSystem,
    ),
    "narrow, with no diagonal": (skew([1, 2]), BandLayout(), NarrowSystem),
    "narrow": (
        scrambled(ref.dominant(ref.banded(N, [-2, 1]), RNG), RNG),
        BandLayout(),
        NarrowSystem,
    ),
    "tiles": (ref.dominant(ref.banded(N, range(-11, 12)), RNG), BandLayout(), TiledSystem),
    "BiCGSTAB": (ref.dominant(ref.banded(N, [-9, -1, 4]), RNG), KrylovLayout(), KrylovSystem),
    "normal equations": (skew([1]), KrylovLayout(), KrylovSystem),
}


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("name", CASES)
def test_each_solves_on_the_free_rows(name, platform, monkeypatch):
    monkeypatch.setenv(OVERRIDE, platform)
    monkeypatch.setattr(band, "_FEW_TILES", 2)
    (A, layout, kind), rng = CASES[name], np.random.default_rng(1)
    system, scale, _ = layout.compiled(jaxlcp.prepare(A), np.dtype(float))
    assert type(system) is kind
    solve = jax.jit(lambda free, shift, b: system.solver(free, shift, scale)(b))
    for free, shift in (np.ones(N, bool), np.zeros(N)), (rng.random(N) < 0.7, 0.1 + rng.random(N)):
        b, x = rng.normal(size=N), np.zeros(N)
        x[free] = np.linalg.solve((ref.dense(A) + np.diag(shift))[np.ix_(free, free)], b[free])
        np.testing.assert_allclose(solve(free, shift, b), x, atol=1e-4)
        assert not solve(free, shift, 0 * b).any()


@pytest.mark.parametrize("count", [1, 2, 3, 8, 13])
def test_cyclic_reduction_of_any_number_of_blocks(count):
    rng, m = np.random.default_rng(count), 4
    x = rng.normal(size=(count + 1, m))
    x[0, : m // 2] = x[-1, m // 2 :] = 0
    steps = rng.normal(size=(count, m, 2 * m))
    b = np.einsum("kij,kj->ki", steps, np.hstack([x[:-1], x[1:]]))
    np.testing.assert_allclose(jax.jit(solve_staircase)(np.dstack([steps, b])), x, atol=1e-9)

    tiles = rng.normal(size=(count, 3, m, m))
    tiles[:, 1] += 10 * np.eye(m)[::-1]  # Each tile needs its pivots.
    tiles[0, 0] = tiles[-1, 2] = 0
    wide = np.pad(x[:count], ((1, 1), (0, 0)))
    b = sum(np.einsum("kij,kj->ki", tiles[:, k], wide[k : k + count]) for k in range(3))
    found = jax.jit(lambda tiles, b: tile_solver(tiles)(b))(tiles, b)
    np.testing.assert_allclose(found, x[:count], atol=1e-9)


@pytest.mark.parametrize("n", [5, 100, 70_000])
def test_reductions(n):
    a, b = np.random.default_rng(0).normal(size=(2, n))

    @jax.jit
    def reduced(a, b):
        largest = reductions.maxima(a, -abs(b), jax.numpy.stack([a, b]), a > 9)
        return *reductions.sums(a, b), *largest, reductions.total(b), reductions.maximum(a < 9)

    expected = a.sum(), b.sum(), a.max(), -abs(b).min(), max(a.max(), b.max()), False, b.sum(), True
    np.testing.assert_allclose(reduced(a, b), expected, atol=1e-9)
    a[n // 2] = np.nan
    assert np.isnan(reduced(a, b)[2])


@pytest.mark.defaults
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [1, 3])
def test_norms_neither_overflow_nor_underflow(dtype, count):
    v, labels, info = np.linspace(1, 2, 12), np.arange(12, dtype=np.int32) % count, np.finfo(dtype)
    components = Components(labels if count > 1 else None)
    compiled = jax.jit(components.norms)
    with jax.enable_x64(True), np.errstate(over="ignore"):
        for exponent in np.linspace(info.minexp, info.maxexp - 4, 40):
            x = (v * 2.0 ** (exponent * (-0.9) ** labels).clip(info.minexp)).astype(dtype)
            expected = [scipy.linalg.norm(x[labels == label].astype(float)) for label in labels]
            for (found,) in compiled(x), components.norms(x):
                np.testing.assert_allclose(np.broadcast_to(found, 12), expected, 1e-6)
