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


def test_few_bounded_rows_are_condensed():
    A, q, lower = gallery.cantilever(70)
    op = jaxlcp.prepare(A, jaxlcp.ActiveSet())
    z = np.asarray(jaxlcp.solve(op, q, jaxlcp.ActiveSet(), lower=lower).z)
    assert op._derive(jaxlcp._linear.choose)._condensed[1] is not None
    np.testing.assert_allclose(z, on_its_active_set(A, q, lower, z), 0, 1e-8 * abs(z).max())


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
        assert error < 1e-4 or not solution.converged, path.name
        errors[path.stem] = error if solution.converged else np.inf
    assert errors and len([name for name, error in errors.items() if error > 1e-6]) <= 3, errors
