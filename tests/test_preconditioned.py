"""Multigrid-preconditioned Krylov solves, on problems for whose factors there is no room."""

import numpy as np
import pytest
import scipy.sparse

import jaxlcp
from jaxlcp import Status, gallery
from jaxlcp._linear.amg import aggregation
from jaxlcp._linear.amg.preconditioned import Preconditioned
from jaxlcp._linear.host import memory
from jaxlcp._linear.host.iterative import Iterative

from . import reference as ref

A, Q, LOWER = gallery.cantilever_3d(5, length=5)


@pytest.fixture
def no_factors(monkeypatch):
    return lambda: monkeypatch.setattr(memory, "fits", lambda _: False)


def test_the_rigid_motions_are_found_in_any_order_and_units(monkeypatch):
    monkeypatch.setattr(aggregation, "SMALL", 100)
    rng = np.random.default_rng(0)
    order, units = (
        rng.permutation(len(Q)),
        scipy.sparse.diags_array(10 ** rng.uniform(-3, 3, len(Q))),
    )
    scaled = (units @ A[order][:, order] @ units).tocsr()
    solver = Preconditioned(scaled, abs(scaled).sum(axis=1), 0 * Q, symmetric=True)
    assert len(solver.levels) == 3 and solver.converges_within(45)
    solver.levels = [solver.levels[0]._replace(interpolation=None)]
    solver.limit = 100
    assert np.isnan(solver.factor(np.ones(len(Q), bool), solver.springs)(units @ Q)).all()


def test_boundary_values_may_be_rows_of_the_identity():
    held, rng = np.arange(len(Q)) >= len(Q) - 108, np.random.default_rng(0)
    clamped = scipy.sparse.csr_array(A * ~held[:, None] + scipy.sparse.diags_array(1.0 * held))
    solver = Preconditioned(clamped, abs(clamped).sum(axis=1), 0 * Q, symmetric=False)
    assert solver.symmetric and solver.converges_within(45)
    x = rng.normal(size=len(Q))
    np.testing.assert_allclose(solver.factor(x == x, 0 * Q)(clamped @ x), x, atol=1e-5)


@pytest.mark.defaults
@pytest.mark.parametrize(
    ("method", "dtype"), [(None, "f8"), (None, "f4"), (jaxlcp.InteriorPoint(), "f8")], ids=repr
)
def test_a_solid_converges(monkeypatch, no_factors, method, dtype):
    problem = A.astype(dtype), Q.astype(dtype), method
    z = jaxlcp.solve(*problem, lower=LOWER.astype(dtype)).z
    no_factors()
    monkeypatch.delattr(Iterative, "factor")
    found = jaxlcp.solve(*problem, lower=LOWER.astype(dtype)).z
    np.testing.assert_allclose(found, z, atol=1e-6 * abs(z).max())


@pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")
def test_a_body_that_rests_on_its_bounds_and_can_slide(monkeypatch, no_factors):
    mesh = gallery.mesh_obstacle(n := 1500)[0]
    floating = scipy.sparse.kron(np.eye(2) + 0.3, mesh - scipy.sparse.diags_array(mesh.sum(axis=1)))
    lower, q = np.full(2 * n, -np.inf), np.repeat([1.0, 0], n)
    lower[:n:50] = 0
    w = jaxlcp.solve(floating, q, jaxlcp.ActiveSet(), lower=lower).w
    no_factors()
    monkeypatch.delattr(Iterative, "factor")
    found = jaxlcp.solve(floating, q, jaxlcp.ActiveSet(), lower=lower).w
    np.testing.assert_allclose(found, w, atol=1e-6 * abs(w).max())
    lifted = jaxlcp.solve(floating, -q, jaxlcp.ActiveSet(), lower=lower)
    assert lifted.status is Status.NO_SOLUTION_FOUND


@pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")
@pytest.mark.slow
def test_an_indefinite_matrix_ends_with_a_true_status(no_factors):
    no_factors()
    buckled = gallery.obstacle(45)[0]
    buckled -= 0.3 * scipy.sparse.diags_array(buckled.diagonal())
    # Its lowest mode is positive, and no z ≥ 0 has a w ≥ 0 along it.
    lifted = jaxlcp.solve(buckled, -np.ones(45**2), jaxlcp.InteriorPoint())
    assert lifted.status is Status.NO_SOLUTION_FOUND
    # Single points can be lifted all the same.
    z = 1.0 * (np.arange(45**2) % 7 == 0)
    q = 100 * buckled.diagonal() * (1 - z) - buckled @ z
    poked = jaxlcp.solve(buckled, q, jaxlcp.InteriorPoint())
    assert poked.converged and ref.residual(buckled, q, poked.z) < 1e-6 * abs(q).max()


def test_a_graph_that_is_no_mesh_gets_no_dense_levels():
    rng, n = np.random.default_rng(0), 20_000
    links = scipy.sparse.random_array((n, n), density=6 / n, rng=rng)
    assert not aggregation.aggregates((links + links.T + ref.banded(n, [0])).tocsr())
    assert not aggregation.aggregates(scipy.sparse.csr_array(ref.banded(n, [0])))
