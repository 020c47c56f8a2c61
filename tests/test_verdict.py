"""A wrong answer must never be called converged, however small its residual."""

import numpy as np
import pytest
import scipy.sparse

import jaxlcp
from jaxlcp import Status

from . import reference as ref

pytestmark = [
    pytest.mark.defaults,
    pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning"),
]


def error(solution, exact):
    return np.abs(np.asarray(solution.z) - exact).max() / np.abs(exact).max()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("contrast", [1e2, 1e5, 1e8, 1e11])
@pytest.mark.slow
def test_a_stiff_inclusion(contrast, sign):
    A, q, _ = jaxlcp.gallery.inclusion(20, contrast)
    exact = ref.grow_free_set(A, sign * q)
    solution = jaxlcp.solve(A, sign * q)
    assert solution.converged and error(solution, exact) < 1e-7
    single = jaxlcp.solve(A.astype("f4"), sign * q.astype("f4"), max_iterations=400)
    assert error(single, exact) < 1e-3 or not single.converged
    assert contrast != 1e5 or sign < 0 or "float64" in single.message


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_sweeps_are_right_or_say_that_they_are_not(dtype):
    outcomes = set()
    for contrast in (1, 1e2, 1e4, 1e7, 1e10, 1e13):
        A, q, _ = jaxlcp.gallery.inclusion(12, contrast)
        exact = ref.grow_free_set(A, q)
        for z0 in (np.zeros(len(q)), 0.9 * exact):
            method = jaxlcp.PSOR(1.6, ordering="multicolour")
            solution = jaxlcp.solve(A.astype(dtype), q.astype(dtype), method, z0=z0)
            assert not solution.converged or error(solution, exact) < 1e-3
            outcomes.add(bool(solution.converged))
    assert outcomes == {True, False}


@pytest.mark.parametrize("method", [None, jaxlcp.ActiveSet(), jaxlcp.InteriorPoint()], ids=repr)
@pytest.mark.slow
def test_random_networks_of_stiff_and_soft_springs(method):
    rng, solved = np.random.default_rng(0), 0
    for trial in range(12):
        n = (30, 300)[trial % 2]
        steps = scipy.sparse.eye_array(n + 1, n) - scipy.sparse.eye_array(n + 1, n, k=-1)
        springs = np.where(rng.random(n + 1) < 0.4, 10.0 ** rng.integers(4, 11), 1.0)
        A = steps.T @ scipy.sparse.diags_array(springs) @ steps
        q = rng.normal(size=n) + np.sin(np.arange(n) * 12 / n)
        solution = jaxlcp.solve(A, q, method)
        assert not solution.converged or error(solution, ref.grow_free_set(A, q)) < 1e-5
        solved += bool(solution.converged)
    assert solved >= (6 if method == jaxlcp.InteriorPoint() else 12)


def test_a_prepared_operator_falls_back_on_the_host():
    A, q, _ = jaxlcp.gallery.inclusion(20, 1e10)
    batch = jaxlcp.solve(jaxlcp.prepare(A), np.stack([q, abs(q), 2 * q]))
    exact = ref.grow_free_set(A, q)
    assert np.all(batch.converged)
    np.testing.assert_allclose(batch.z, [exact, 0 * q, 2 * exact], atol=1e-7)


def test_beyond_float64_the_status_says_so():
    A, q, _ = jaxlcp.gallery.inclusion(20, 1e17)
    assert not jaxlcp.solve(A, q).converged


def test_atol_keeps_the_papers_meaning():
    A, q, _ = jaxlcp.gallery.inclusion(12, 1e10)
    solution = jaxlcp.solve(A, q, atol=2 * np.linalg.norm(q))
    assert solution.status is Status.CONVERGED and solution.iterations == 0
