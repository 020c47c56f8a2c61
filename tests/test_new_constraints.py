"""A new set of constraints, defined here alone: each pair of unknowns lies in a disc."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxlcp
from jaxlcp._constraints import Constraints


class Discs(Constraints):
    radii: jax.Array

    def project(self, x):
        pairs = x.reshape(-1, 2)
        lengths = jnp.sqrt(jnp.maximum((pairs**2).sum(axis=1), self.radii**2))
        return (pairs * (self.radii / lengths)[:, None]).ravel()

    def uniform(self, scale):
        return jnp.repeat(scale.reshape(-1, 2).max(axis=1), 2)


class Positive(Constraints):
    """z ≥ 0, with nothing but the defaults."""

    def project(self, x):
        return jnp.maximum(x, 0)


class Richardson(jaxlcp.Method):
    length: float = jaxlcp.Method.parameter(0.02, "positive")

    def step(self, problem, z, w, memory):
        return z - self.length * w, memory


RNG = np.random.default_rng(1)
G, Q = RNG.normal(size=(6, 6)), 3 * RNG.normal(size=6)
A = G @ G.T / 3 + np.diag([1, 5, 1, 2, 4, 1])
RADII = np.array([0.3, 10, 0.4])


def exact(A, q, radii):
    """By SciPy, from the optimality conditions with the first and the last disc's multipliers."""

    def point(multipliers):
        return np.linalg.solve(A + np.diag(np.repeat(np.insert(multipliers, 1, 0), 2)), -q)

    def excess(multipliers):
        return np.linalg.norm(point(multipliers).reshape(-1, 2), axis=1) - radii

    multipliers = scipy.optimize.root(lambda m: excess(m)[::2], [1, 1], tol=1e-14).x
    assert np.all(multipliers > 0.1) and excess(multipliers)[1] < -1
    return point(multipliers)


def solve(A, q, radii, method=None, **options):
    return jaxlcp.solve(A, q, method, lower=Discs(radii), **options)


def test_the_default_solves_it():
    z = exact(A, Q, RADII)
    for solution in solve(A, Q, RADII), jax.jit(solve)(A, Q, RADII):
        assert solution.converged and solution.method == "Extragradient"
        np.testing.assert_allclose(solution.z, z, atol=1e-7)
    with pytest.warns(jaxlcp.ConvergenceWarning):
        assert solve(A, Q, RADII, max_iterations=3).status == jaxlcp.Status.MAX_ITERATIONS


@pytest.mark.slow
def test_a_batch_in_float32_whose_rows_only_the_set_couples():
    D = np.diag(np.diag(A))
    radii = np.float32([RADII, 0.5 * RADII])
    batch = solve(scipy.sparse.csr_array(D, dtype="f4"), np.float32(Q), radii, z0=np.float32(Q))
    assert batch.converged.all() and batch.z.dtype == np.float32
    np.testing.assert_allclose(batch.z, [exact(D, Q, r) for r in radii], atol=1e-5)
    assert jax.jit(solve)(A, Q, RADII * np.nan).status == jaxlcp.Status.INVALID_INPUT


def path(t, solved):
    """Everything moves with t, and A loses its symmetry."""
    moved = A + t * G, Q + t * np.arange(6), RADII * (1 + t)
    z = solved(*moved)
    return z @ (moved[0] @ z + moved[1]) + z[0]


def loss(t):
    return path(t, lambda *problem: solve(*problem, rtol=1e-12).z)


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_its_derivative(mode):
    expected = (path(1e-5, exact) - path(-1e-5, exact)) / 2e-5
    assert jax.jit(mode(loss))(0.0) == pytest.approx(expected, 1e-6)


@pytest.mark.slow
def test_a_second_derivative_sees_the_curvature_and_a_third_is_not_finite():
    expected = (path(1e-3, exact) - 2 * path(0, exact) + path(-1e-3, exact)) / 1e-6
    assert jax.jit(jax.hessian(loss))(0.0) == pytest.approx(expected, 1e-4)
    assert not np.isfinite(jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(loss))))(0.0))


@pytest.mark.slow
def test_the_general_derivative_is_that_of_a_box():
    def gradient(lower):
        def total(A, q):
            solution = jaxlcp.solve(A, q, lower=lower)
            return (solution.z**2 + solution.w**2).sum()

        return jax.jit(jax.grad(total, (0, 1)))(A + G / 3, Q)

    for found, expected in zip(gradient(Positive()), gradient(0), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("budget", [None, pytest.param(10, marks=pytest.mark.slow)])
def test_a_method_is_tuned_on_it(budget):
    tuned = jaxlcp.tune(A, Q, Richardson(), lower=Discs(RADII), budget=budget, rounds=1, steps=20)
    assert tuned.after.converged and tuned.after.iterations < tuned.before.iterations / 2
    np.testing.assert_allclose(tuned.after.z, exact(A, Q, RADII), atol=1e-6)


@pytest.mark.parametrize("method", [jaxlcp.PSOR(), jaxlcp.Lemke(), jaxlcp.ProjectedCG()])
def test_a_method_that_needs_a_box_says_so(method):
    with pytest.raises(TypeError, match="needs bounds on each entry"):
        solve(A, Q, RADII, method)
