"""Coulomb friction by the default solve: its answers, its statuses and its errors."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxlcp
from experiments import _coulomb
from jaxlcp import Coulomb, Status, gallery

from . import reference as ref
from .lowering import assert_lowers_for_cuda
from .marks import slow

PUBLISHED = os.environ.get("JAXLCP_FRICTION")
quietly = pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")


def solve(A, q, mu, dimension=3, **options):
    return jaxlcp.solve(A, q, friction=Coulomb(mu, dimension), **options)


@pytest.mark.parametrize(
    ("q", "mu", "z"),
    [
        ([1, 3, 4], 0.5, [0, 0, 0]),
        ([-2, 0.3, 0.4], 0.5, [2, -0.3, -0.4]),
        ([-2, 3, 4], 0.5, [2, -0.6, -0.8]),  # The nearest point of the cone would have z₀ = 3.6.
        ([-2, 3, 4], 0, [2, 0, 0]),
        ([-2, -3], 0.5, [2, 1]),
        ([0, 0], 0.5, [0, 0]),
    ],
)
def test_a_point_mass_is_open_or_sticks_or_slides(q, mu, z):
    np.testing.assert_allclose(solve(np.eye(len(q)), q, mu, len(q)).z, z, atol=1e-9)


FORMS = {
    "array": lambda A: A.toarray(),
    "sparse": lambda A: A,
    "LinearOperator": scipy.sparse.linalg.aslinearoperator,
    "matrix-free": lambda A: jaxlcp.matrix_free(jnp.matmul, A.shape[0], jnp.asarray(A.toarray())),
}


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("form", FORMS)
def test_contacts_and_then_rows_with_bounds(form, dimension):
    A, q, mu, bounds = ref.mechanism(150 if form == "sparse" else 8, dimension, later=6)
    solution = solve(FORMS[form](A), q, mu, dimension, **bounds)
    assert solution.converged and ref.obeys_coulomb(A, q, mu, solution.z, dimension)
    expected = ref.contact_sweeps(A, q, mu, dimension, 40, **bounds)
    np.testing.assert_allclose(solution.z, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("form", "contacts", "options"),
    [
        ("sparse", 150, {"host_callback": True}),
        slow("matrix-free", 8, {}),
        slow("sparse", 520, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*needs a sparse factorisation")
def test_under_jit(form, contacts, options):
    A, q, mu, bounds = ref.mechanism(contacts, 2, later=6)
    traced = jax.jit(lambda q, mu: solve(FORMS[form](A), q, mu, 2, **bounds, **options))
    solution = traced(q, mu)
    assert solution.converged
    np.testing.assert_allclose(solution.z, solve(A, q, mu, 2, **bounds).z, atol=1e-6)
    assert traced(q, -mu).status == Status.INVALID_INPUT


@pytest.mark.defaults
def test_a_batch_of_redundant_contacts_in_float32():
    """It has more members than run together, and the first three have no solution."""
    A, q, mu = (np.float32(x) for x in gallery.landing_boxes(500))
    A[0] = 0
    mu[1, 2] = -0.1
    q[2, 5] = np.nan
    found = jax.device_get(jax.jit(jax.vmap(solve))(A, q, mu))
    assert found.z.dtype == np.float32 and not found.converged[0] and found.converged[3:].all()
    assert list(found.status[1:3]) == [Status.INVALID_INPUT] * 2
    members = zip(A[3:], q[3:], mu[3:], found.z[3:], strict=True)
    assert all(ref.obeys_coulomb(*member, tolerance=1e-4) for member in members)


@pytest.mark.slow
def test_a_batch_lowers_for_cuda():
    assert_lowers_for_cuda(jax.vmap(solve), *gallery.landing_boxes(3))


def test_a_batch_of_coefficients_shares_its_matrix():
    A, q, mu, _ = ref.mechanism(100)
    mus = np.array([mu, mu / 2])
    found = solve(A, q, mus).z
    assert all(ref.obeys_coulomb(A, q, *member) for member in zip(mus, found, strict=True))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_normals_and_tangents_may_have_their_own_units(dtype):
    A, q, mu, _ = ref.mechanism(100)
    rng = np.random.default_rng(0)
    rows, columns = (10 ** rng.uniform(-2, 2, (2, 100, 2)))[..., [0, 1, 1]].reshape(2, -1)
    scaled = (rows[:, None] * A * columns).astype(dtype)
    found = solve(scaled, dtype(1e-9 * rows * q), dtype(mu * columns[::3] / columns[1::3]))
    assert found.converged and found.z.dtype == dtype
    tolerance = 1e-7 if dtype == np.float64 else 1e-4
    np.testing.assert_allclose(1e9 * columns * found.z, solve(A, q, mu).z, atol=tolerance)


def test_a_shift_of_the_bounded_rows_costs_no_digits():
    rng = np.random.default_rng(0)
    shift = np.r_[np.zeros(9), np.full(3, -1e3)]  # The origin is then far from the solution.
    for _ in range(30):
        B, q = rng.normal(size=(12, 12)), rng.normal(size=12)
        A = B @ B.T / 12 + 0.1 * np.eye(12)
        shifted = solve(A, q - A @ shift, np.full(3, 0.5), lower=shift)
        assert shifted.residual < 1e-10 * np.linalg.norm(q)


def test_a_small_body_beside_a_large_one_and_an_empty_contact():
    A, q, mu = gallery.landing_boxes(2)
    whole = scipy.linalg.block_diag(*A, np.zeros((3, 3)))
    z = solve(whole, np.r_[1e12 * q[0], q[1], 0, 0, 0], np.r_[*mu, 0.5]).z
    assert ref.obeys_coulomb(A[1], q[1], mu[1], z[12:24]) and not z[24:].any()


def test_warm_starts_history_and_progress(capsys):
    A, q, mu, _ = ref.mechanism(100)
    cold = solve(A, q, mu, history=True, progress=True)
    assert "ProximalNewton" in capsys.readouterr().err
    assert cold.history[int(cold.iterations)] < 1e-8 * cold.history[0]
    assert solve(A, q, mu, z0=cold.z).iterations == 0
    assert solve(A, q + 1e-4, mu, z0=cold.z).iterations < cold.iterations


@quietly
def test_limits():
    A, q, mu, _ = ref.mechanism(100)
    assert solve(A, q, mu, max_iterations=2).status == Status.MAX_ITERATIONS
    assert solve(A, q, mu, time_limit=1e-9).status == Status.TIME_LIMIT


@quietly
@pytest.mark.parametrize(
    ("A", "q"),
    [
        ([[0, 0], [0, 1]], [-1, 3]),  # Nothing can stop the approach.
        (np.kron([[1, -1], [-1, 1]], np.eye(2)), [-1, 0, -1, 0]),  # Squeezed from both sides.
    ],
)
def test_a_problem_with_no_solution_says_so(A, q):
    solution = solve(np.array(A), q, 2.0, 2)
    assert solution.status in (Status.NO_SOLUTION_FOUND, Status.DIVERGED)


@pytest.mark.parametrize(
    ("law", "error", "words"),
    [
        (lambda: Coulomb([0.5, -0.1]), ValueError, "not negative"),
        (lambda: Coulomb([np.nan]), ValueError, "finite"),
        (lambda: Coulomb(0.5, 4), ValueError, "dimension must be 2 or 3"),
        (lambda: Coulomb([0.5] * 3), ValueError, "need 9 rows in 3 dimensions, but A has only 7"),
        (lambda: Coulomb(0.5), ValueError, "n = 7 is no multiple"),
        (lambda: Coulomb(np.ones((1, 1, 1))), ValueError, "mu has shape"),
        (lambda: 0.5, TypeError, "jaxlcp.Coulomb"),
    ],
)
def test_a_law_that_does_not_fit(law, error, words):
    with pytest.raises(error, match=words):
        jaxlcp.solve(np.eye(7), np.ones(7), friction=law())


def test_no_contacts_is_no_friction():
    assert solve(np.eye(2), [-1, 1], []).z.tolist() == [1, 0]


@pytest.mark.parametrize("name", ["RATMMS", "Lemke", "ActiveSet", "ProjectedCG", "Multigrid"])
def test_a_method_that_needs_a_box_says_so(name):
    with pytest.raises(TypeError, match=f"{name} needs bounds on each entry.*friction.*PSOR"):
        solve(np.eye(3), np.ones(3), 0.5, method=getattr(jaxlcp, name)())


@pytest.mark.published
@pytest.mark.skipif(not PUBLISHED, reason="JAXLCP_FRICTION names no folder of published problems")
def test_published_problems():
    errors = {}
    for path in sorted(Path(PUBLISHED).glob("*.npz")):
        A, q, mu = _coulomb.load(path)
        errors[path.stem] = _coulomb.error(A, q, mu, solve(A, q, mu, len(q) // len(mu)).z)
    assert errors and not {name: error for name, error in errors.items() if not error <= 1e-7}
