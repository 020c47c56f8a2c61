"""Projected conjugate gradients, by name and in the default's plan."""

import jax
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxlcp
from jaxlcp import ProjectedCG, gallery, solve
from jaxlcp._methods import NAMEABLE

from . import reference as ref


def test_iterates_follow_a_transcription():
    rng = np.random.default_rng(0)
    G, q, (lower, upper) = rng.normal(size=(30, 30)), rng.normal(size=30), ref.mixed_bounds(30, rng)
    A = G @ G.T / 30 + np.diag(rng.uniform(0.1, 1, 30))
    z = jaxlcp.unroll(A, q, ProjectedCG(), 8, lower=lower, upper=upper).z
    np.testing.assert_allclose(z, ref.projected_cg(A, q, 8, lower, upper), atol=1e-10)


def test_with_no_bounds_it_is_conjugate_gradients():
    A, q = gallery.obstacle(10)
    expected, _ = scipy.sparse.linalg.cg(A, -q, maxiter=7)
    z = jaxlcp.unroll(A, q, ProjectedCG(), 7, lower=-np.inf).z
    np.testing.assert_allclose(z, expected, atol=1e-12)


@pytest.mark.parametrize("rank", [2, 10, 40])
def test_it_descends_and_converges_on_singular_problems(rank):
    rng = np.random.default_rng(rank)
    J, (lower, upper) = rng.normal(size=(8, 40, rank)), ref.mixed_bounds(40, rng)
    As = J @ J.mT
    qs = np.stack([ref.planted(A, rng, lower, upper, degenerate=0.5)[0] for A in As])

    def run(A, q):
        bounds = {"lower": lower, "upper": upper}
        zs = [jaxlcp.unroll(A, q, ProjectedCG(), k, **bounds).z for k in (2, 3)]
        return solve(A, q, ProjectedCG(), **bounds), [z @ (A @ z / 2 + q) for z in zs]

    solutions, (earlier, later) = jax.vmap(run)(As, qs)
    assert solutions.converged.all() and all(later < earlier)
    for A, q, z in zip(As, qs, solutions.z, strict=True):
        assert ref.residual(A, q, z, lower, upper) < 1e-6 * np.linalg.norm(q)


def test_it_goes_on_while_its_steps_say_that_z_is_far():
    """The soft modes carry almost none of the load, so the residual alone would stop it early."""
    stiffness, z = np.geomspace(1, 1e-6, 60), np.ones(60)
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    A = (Q * stiffness) @ Q.T
    default, named = (solve(A, -A @ z, ProjectedCG(), rtol=rtol) for rtol in (None, 1e-8))
    assert default.converged and named.converged
    assert abs(default.z - z).max() < 1e-5 < abs(named.z - z).max()


def test_it_goes_on_through_a_long_rest_of_the_residual():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 24, 24)))[0]
    As = (Q * np.geomspace(1, 1e-7, 24)) @ Q.swapaxes(1, 2)
    found = jax.jit(jax.vmap(lambda A: solve(A, -A.sum(axis=1), ProjectedCG())))(As)
    assert found.converged.all() and np.mean((found.z - 1) ** 2, axis=1).max() ** 0.5 < 1e-5


def test_unrolled_steps_have_derivatives():
    A, q = gallery.obstacle(6)
    change = np.random.default_rng(0).normal(size=36)

    def loss(t):
        return jaxlcp.unroll(A, q + t * change, ProjectedCG(), 3).z.sum()

    assert jax.grad(loss)(0.0) == pytest.approx(float(loss(1e-7) - loss(-1e-7)) / 2e-7, 1e-5)


def test_a_users_class_of_that_name_keeps_its_files(tmp_path, monkeypatch):
    monkeypatch.setitem(NAMEABLE, "ProjectedCG", NAMEABLE["ProjectedCG"])
    jaxlcp.io.save_method(path := tmp_path / "cg.json", jaxlcp.ProjectedCG())
    assert jaxlcp.io.load_method(path) == jaxlcp.ProjectedCG()

    class ProjectedCG(jaxlcp.Method):
        weight: float = 0.5

    jaxlcp.io.save_method(path, ProjectedCG(0.7))
    assert jaxlcp.io.load_method(path) == ProjectedCG(0.7)
