"""Whatever users pass: the right answer, or an error that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxlcp
from jaxlcp import PSOR, RATMMS, Status

from .process import run_python

A, Q, Z = np.array([[4, -1, 0], [-1, 4, -1], [0, -1, 4]]), np.array([-4, 3, -8]), [1, 0, 2]
FORMATS = [
    "csr_array",
    "csc_matrix",
    "coo_array",
    "lil_matrix",
    "dok_array",
    "dia_array",
    "bsr_array",
]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_every_container():
    matrices = [A, A.tolist(), jnp.array(A), np.matrix(A), np.asfortranarray(A), jaxlcp.prepare(A)]
    matrices += [getattr(scipy.sparse, name)(A) for name in FORMATS]
    matrices += [kind.fromdense(jnp.array(A), nse=9) for kind in (BCOO, BCSR)]
    vectors = [
        Q.tolist(),
        Q[:, None],
        np.matrix(Q),
        jnp.array(Q),
        scipy.sparse.csr_array(Q[:, None]),
    ]
    for matrix, q in [(m, Q) for m in matrices] + [(A, q) for q in vectors]:
        z = jaxlcp.solve(matrix, q).z
        assert z.dtype == np.float64
        np.testing.assert_allclose(z, Z, atol=1e-14)


def test_mixed_precision():
    single = np.float32(A)
    assert jaxlcp.solve(single, np.float64(Q)).z.dtype == np.float64
    assert jaxlcp.solve(single, [-4.0, 3.0, -8.0]).z.dtype == np.float32
    assert (
        jaxlcp.solve(single, Q, RATMMS(omega3=np.zeros(3)), lower=np.zeros(3)).z.dtype == np.float32
    )


def test_untidy_csr_is_read_right_and_left_alone():
    data, indices = [-1.0, 3, 1, 0, -1, -1, 4, 4, -1], [1, 0, 0, 2, 2, 0, 1, 2, 1]
    matrix = scipy.sparse.csr_array((data, indices, [0, 4, 7, 9]))
    np.testing.assert_allclose(jaxlcp.solve(matrix, Q, PSOR()).z, Z, atol=1e-7)
    assert matrix.data.tolist() == data and matrix.indices.tolist() == indices
    no_diagonal = scipy.sparse.csr_array([[0, 1, 0], [-1, 0, 0], [0, 0, 1.0]])
    np.testing.assert_allclose(jaxlcp.solve(no_diagonal, [-1, 2, -3]).z, [2, 1, 3])
    assert jaxlcp.solve(scipy.sparse.csr_array((3, 3)), [1, 0, 2]).converged


def test_an_operator_keeps_its_own_values():
    matrix = A.astype(float)
    op = jaxlcp.prepare(matrix)
    matrix *= 2
    np.testing.assert_allclose(jaxlcp.solve(op, Q).z, Z, atol=1e-14)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"A": A[:2]}, ValueError, r"square.*\(2, 3\)"),
        ({"A": [[1, 2], [3]]}, ValueError, "ragged"),
        ({"A": A * 1j}, TypeError, "complex"),
        ({"A": scipy.sparse.csr_array(A * 1j)}, TypeError, "complex"),
        ({"A": "A.mtx"}, TypeError, "real numbers"),
        ({"A": np.where(A == 0, np.nan, A)}, ValueError, r"NaN.*\(0, 2\)"),
        ({"A": scipy.sparse.csr_array(np.where(A == 0, np.inf, A))}, ValueError, "finite"),
        ({"q": Q[:2]}, ValueError, r"q has shape \(2,\)"),
        ({"q": [1, np.nan, 1]}, ValueError, "q must be finite.*index 1"),
        ({"z0": [0, 0]}, ValueError, "z0 has shape"),
        ({"lower": 2, "upper": [3, 1, 3]}, ValueError, "upper must not be below.*index 1"),
        ({"lower": np.nan}, ValueError, "lower"),
        ({"atol": -1}, ValueError, "atol"),
        ({"max_iterations": 2.5}, TypeError, "max_iterations"),
        ({"method": "psor"}, TypeError, "method"),
        ({"method": RATMMS}, TypeError, "instance"),
        ({"method": RATMMS(omega3=[1, 2])}, ValueError, "omega3 has shape.*3 rows"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"time_limit": "soon"}, TypeError, "time_limit"),
        ({"method": PSOR(), "A": A - np.diag([0, 4, 0])}, ValueError, "diagonal.*index 1"),
    ],
)
def test_malformed_problems(change, error, words):
    with pytest.raises(error, match=words):
        jaxlcp.solve(**{"A": A, "q": Q} | change)


@pytest.mark.parametrize(
    "fields",
    [
        {"alpha": 0},
        {"omega1": -1},
        {"omega2": [1, 0]},
        {"omega3": -0.1},
        {"theta": np.nan},
        {"theta": None},
        {"theta": 1j},
        {"ordering": "random"},
        {"fresh": "yes"},
        {"omega1": jaxlcp.Schedule([1], 1)},
    ],
)
def test_malformed_parameters(fields):
    with pytest.raises((ValueError, TypeError), match=next(iter(fields))):
        RATMMS(**fields)


def test_dense_factorisations_refuse_large_problems():
    n = 200_000
    sparse, dense = scipy.sparse.eye_array(n), np.broadcast_to(1.0, (n, n))
    for matrix, method in ((sparse, jaxlcp.Lemke()), (dense, jaxlcp.InteriorPoint())):
        with pytest.raises(ValueError, match="limited to n = 10000"):
            jaxlcp.solve(matrix, np.ones(n), method)


def test_under_jit_bad_values_are_a_status():
    @jax.jit
    def run(A, q, omega, upper):
        return jaxlcp.solve(A, q, PSOR(omega), upper=upper)

    good = {"A": A * 1.0, "q": Q * 1.0, "omega": 1.0, "upper": 9.0}
    assert run(**good).converged
    for change in (
        {"q": Q * np.nan},
        {"q": abs(Q) * np.inf},
        {"A": -good["A"]},
        {"omega": -1.0},
        {"upper": -1.0},
    ):
        solution = run(**good | change)
        assert solution.status is Status.INVALID_INPUT and np.all(np.isnan(solution.z))


def test_a_traced_pattern_points_to_prepare():
    with pytest.raises(TypeError, match="prepare"):
        jax.jit(lambda A: jaxlcp.solve(A, Q))(BCOO.fromdense(jnp.array(A)))


FRESH = """
import jax, numpy as np
settings = dict(jax.config.values)
import jaxlcp
A, q = jaxlcp.gallery.obstacle(20)
op, method = jaxlcp.prepare(A), jaxlcp.PSOR(1.7, ordering="multicolour")
solution = jaxlcp.solve(op, q, method, atol=1e-11)
assert (2 * solution.z).dtype == np.float64
assert np.linalg.norm(np.minimum(solution.z, A @ solution.z + q)) < 1.1e-11
inside = jax.jit(lambda op: jaxlcp.solve(op, q, method).z + jaxlcp.solve(A, q, method).z)(op)
assert inside.dtype == np.float32 and np.allclose(inside, 2 * solution.z, atol=1e-3)
tuned = jaxlcp.tune(op, q, method, atol=1e-11, steps=2, rounds=1)
assert tuned.after.converged and tuned.after.z.dtype == np.float64
assert all(jax.config.values[name] == value for name, value in settings.items())
"""


@pytest.mark.slow
def test_float64_in_a_fresh_interpreter():
    run = run_python(FRESH, "-W", "error::UserWarning")
    assert "tuning" not in run.stderr  # No progress bar off a terminal.
