"""The sparse problems that people bring: answers, derivatives, and the hopeless ones."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxlcp
from jaxlcp import Status, gallery

from . import reference as ref

REGULAR = {
    "beam": gallery.beam(400),
    "plate": gallery.plate(24),
    "composite": gallery.composite(30),
    "stopping": gallery.stopping(3000),
    "stopping_2d": gallery.stopping_2d(24),
    "heston": gallery.heston(16),
    "cantilever": gallery.cantilever(8),
    "cantilever_3d": gallery.cantilever_3d(5),
}
DIRECT = [None, jaxlcp.InteriorPoint(), jaxlcp.ActiveSet()]


def on_its_active_set(A, q, lower, z):
    """The solution with the bounds that z touches, which has to satisfy all the conditions."""
    free, x = z > lower, np.where(z > lower, 0, lower)
    x[free] = scipy.sparse.linalg.spsolve(A[free][:, free].tocsc(), -(A @ x + q)[free])
    slack = 1e-9 * abs(x).max()
    assert np.all(x >= lower - slack) and np.all(A @ x + q >= -slack * A.diagonal())
    return x


@pytest.mark.defaults
@pytest.mark.parametrize("method", DIRECT, ids=repr)
@pytest.mark.parametrize("name", REGULAR)
def test_regular_problems(name, method):
    A, q, lower = REGULAR[name]
    z = np.asarray(jaxlcp.solve(A, q, method, lower=lower).z)
    assert 0 < np.sum(z == lower) < len(z)
    np.testing.assert_allclose(z, on_its_active_set(A, q, lower, z), 0, 1e-6 * abs(z).max())


@pytest.mark.defaults
@pytest.mark.parametrize("build", [gallery.linear_program, gallery.quadratic_program, gallery.pile])
def test_singular_problems(build):
    A, q, _ = build(12 if build is gallery.pile else 800)
    z = np.asarray(jaxlcp.solve(A, q).z)
    assert ref.residual(A, q, z) < 1e-9 * np.linalg.norm(q)
    if build is gallery.linear_program:
        best = scipy.optimize.linprog(q[:800], -A[800:, :800], q[800:]).fun
        assert q[:800] @ z[:800] == pytest.approx(best, 1e-8)


@pytest.mark.parametrize("method", DIRECT, ids=repr)
def test_any_bounds_at_any_size(method):
    rng, n = np.random.default_rng(0), 12_000
    A, (lower, upper) = ref.dominant(ref.banded(n, [-3, -1, 2]), rng), ref.mixed_bounds(n, rng)
    q, z = ref.planted(A, rng, lower, upper)
    np.testing.assert_allclose(jaxlcp.solve(A, q, method, lower=lower, upper=upper).z, z, atol=1e-9)


def test_a_warm_start_helps_a_direct_solve():
    A, q, lower = gallery.beam(1000)
    cold = jaxlcp.solve(A, q, lower=lower)
    warm = jaxlcp.solve(A, 1.01 * q, lower=lower, z0=cold.z)
    assert warm.iterations < cold.iterations / 3


def test_multipliers_far_beyond_the_load_take_few_steps():
    """The convex sequence nearest to a concave one is its line of least squares."""
    t = np.linspace(0, 1, n := 4000)
    G = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    A = scipy.sparse.block_array([[scipy.sparse.eye_array(n), -G.T], [G, None]])
    lower = np.r_[np.full(n, -np.inf), np.zeros(n - 2)]
    solution = jaxlcp.solve(A, np.r_[-np.sqrt(t), np.zeros(n - 2)], lower=lower)
    line = np.polyval(np.polyfit(t, np.sqrt(t), 1), t)
    np.testing.assert_allclose(solution.z[:n], line, atol=1e-5)
    assert solution.iterations < 60


def test_the_solid_has_the_energy_of_a_uniform_stretch():
    """Its clamped end fits a strain along its length alone, which the elements hold exactly."""
    A, q, lower = gallery.cantilever_3d(2, length=3)
    z = np.kron(np.repeat(np.arange(1, 7) / 2, 9), [1e-3, 0, 0])
    assert z @ A @ z == pytest.approx(2e11 * 0.7 / (1.3 * 0.4) * 1e-6 * 3)
    assert q.sum() == pytest.approx(7.7e4 * 2.75) and np.isfinite(lower).sum() == 6 * 3


@pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")
@pytest.mark.parametrize("method", DIRECT, ids=repr)
def test_hopeless_problems_end_with_a_true_status(method):
    n, rng = 1100, np.random.default_rng(1)
    floating = gallery.mesh_obstacle(n)[0]
    floating -= scipy.sparse.diags_array(floating.sum(axis=1))
    for A in (floating, -floating, scipy.sparse.csr_array((n, n)), -ref.banded(n, [0, 40])):
        assert not jaxlcp.solve(A, -np.ones(n), method).converged
    A = scipy.sparse.random_array((n, n), density=3 / n, rng=rng, data_sampler=rng.standard_normal)
    q, _ = ref.planted(A, rng)
    solution = jaxlcp.solve(A, q, method)
    assert solution.status is not Status.INFEASIBLE
    assert not solution.converged or ref.residual(A, q, solution.z) < 1e-6


@pytest.mark.parametrize(
    ("name", "method", "transform"),
    [
        ("beam", None, lambda f: f),
        ("plate", None, jax.jit),
        ("stopping", jaxlcp.InteriorPoint(), jax.jit),
    ],
    ids=["eager", "pure", "callback"],
)
def test_gradients(name, method, transform):
    A, q, lower = REGULAR[name]
    weights = np.random.default_rng(2).normal(size=len(q))

    def loss(q):
        z = jaxlcp.solve(A, q, method, lower=lower).z
        return weights @ z, z

    gradient, z = transform(jax.grad(loss, has_aux=True))(q)
    free = np.asarray(z) > lower
    expected = -scipy.sparse.linalg.spsolve(A[free][:, free].T.tocsc(), weights[free])
    np.testing.assert_allclose(gradient[free], expected, 0, 1e-5 * abs(expected).max())
    if transform is jax.jit:
        assert ("callback" in str(jax.make_jaxpr(loss)(q))) == (method is not None)


PROGRAMS = os.environ.get("JAXLCP_PROGRAMS")


@pytest.mark.published
@pytest.mark.skipif(not PROGRAMS, reason="JAXLCP_PROGRAMS names no folder of quadratic programs")
@pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")
def test_published_programs():
    errors = {}
    for path in sorted(Path(PROGRAMS).glob("*.npz")):
        file = np.load(path)
        q, k, best = file["q"], int(file["variables"]), file["objective"]
        A = scipy.sparse.csr_array((file["data"], file["indices"], file["indptr"]), (len(q),) * 2)
        solution = jaxlcp.solve(A, q, lower=file["lower"], upper=file["upper"])
        x = np.asarray(solution.z)[:k]
        error = abs(x @ (A[:k, :k] @ x) / 2 + q[:k] @ x - best) / (1 + abs(best))
        errors[path.stem] = error if solution.converged else np.inf
    assert errors and not {name: error for name, error in errors.items() if not error <= 1e-6}
