"""Implicit derivatives against the closed form, and unrolled ones against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxlcp

from . import reference as ref


def directional_difference(f, x, dx, h=1e-6):
    ahead, behind = (f(jax.tree.map(lambda a, b, s=s: a + s * b, x, dx)) for s in (h, -h))
    return np.asarray(ahead - behind)[()] / (2 * h)


def inner(a, b):
    return sum(np.vdot(x, y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


@pytest.mark.parametrize(
    ("n", "method"),
    [(10, None), (10, jaxlcp.Lemke()), (300, jaxlcp.PSOR(ordering="multicolour"))],
    ids=["dense", "lemke", "sparse"],
)
@pytest.mark.slow
def test_box_problem_in_both_modes(n, method):
    rng = np.random.default_rng(0)
    A = ref.dominant(ref.banded(n, [-7, -1, 1, 3]), rng)
    lower, upper = ref.mixed_bounds(n, rng)
    q, z = ref.planted(A, rng, lower, upper)
    op = jaxlcp.prepare(A) if n > 10 else A.toarray()
    point = op, q, lower, upper
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), point)
    d_op, dq, d_lower, d_upper = direction
    d_upper[lower == upper] = d_lower[lower == upper]

    def solve(point):
        op, q, lower, upper = point
        solution = jaxlcp.solve(op, q, method, lower=lower, upper=upper, rtol=1e-13)
        return jnp.concatenate([solution.z, solution.w])

    # Under `jit` each of the three programs would hold all the default's fallbacks.
    solve = solve if n == 10 else jax.jit(solve)
    dA = d_op if n == 10 else scipy.sparse.csr_array((d_op.values, A.indices, A.indptr))
    free = (lower < z) & (z < upper)
    dz = np.where(free, 0, np.where(z == lower, d_lower, d_upper))
    dz[free] = -np.linalg.solve(A.toarray()[np.ix_(free, free)], (dq + dA @ z + A @ dz)[free])
    expected = np.concatenate([dz, dq + dA @ z + A @ dz])
    np.testing.assert_allclose(directional_difference(solve, point, direction), expected, atol=1e-5)
    np.testing.assert_allclose(jax.jvp(solve, (point,), (direction,))[1], expected, atol=1e-7)
    weights = rng.normal(size=2 * n)
    gradient = jax.grad(lambda point: weights @ solve(point))(point)
    assert inner(gradient, direction) == pytest.approx(weights @ expected, rel=1e-6)


@pytest.mark.slow
def test_bcoo_values_and_second_derivatives():
    indices, q = jnp.array([[0, 0], [1, 1], [0, 0]]), np.array([-6.0, 1.0])

    def first_entry(a):  # 6/(a + 1)
        A = BCOO((jnp.array([a, 1.0, 1.0]), indices), shape=(2, 2))
        return jaxlcp.solve(A, q, jaxlcp.RATMMS(), rtol=1e-12).z[0]

    value, slope = jax.jit(jax.value_and_grad(jax.grad(first_entry)))(2.0)
    assert (value, slope) == pytest.approx((-6 / 9, 12 / 27))


def test_failures_give_nan_for_that_member_alone():
    regular, singular, infeasible = [[2.0, 0], [0, 4]], [[1.0, 1], [1, 1]], [[1.0, -1], [-1, 1]]
    matrices, q = np.array([regular, singular, infeasible]), -np.ones(2)

    def total(A):
        # The start solves the singular problem with both entries free, so no vertex is reached.
        solution = jaxlcp.solve(A, q, jaxlcp.InteriorPoint(), z0=np.full(2, 0.5))
        return solution.z[0], solution.converged

    gradients, converged = jax.vmap(jax.grad(total, has_aux=True))(matrices)
    assert converged.tolist() == [True, True, False]
    np.testing.assert_allclose(gradients[0], [[-0.25, -0.125], [0, 0]], atol=1e-12)
    assert np.all(np.isnan(gradients[1:]))


@pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")
def test_a_failure_gives_nan_for_a_bound_that_was_not_reached():
    def first(lower):
        return jaxlcp.solve([[2, -1], [-1, 2]], [-1, -1], lower=lower, max_iterations=0).z[0]

    assert np.isnan(jax.grad(first)(-5.0))


def test_a_degenerate_entry_counts_as_active():
    jacobian = jax.jacfwd(lambda q: jaxlcp.solve(np.eye(2), q, jaxlcp.PSOR()).z)(
        np.array([0, -1.0])
    )
    np.testing.assert_array_equal(jacobian, [[0, 0], [0, -1]])


@pytest.mark.slow
def test_an_inconsistent_sparse_adjoint_gives_nan():
    A = scipy.sparse.block_diag([scipy.sparse.coo_array(np.ones((2, 2)))] * 150, format="csr")
    solve = jax.jit(lambda q: jaxlcp.solve(A, q, jaxlcp.PSOR(), z0=np.full(300, 0.5)).z)
    assert np.all(np.isnan(jax.grad(lambda q: solve(q)[0])(-np.ones(300))[:2]))


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("arrow", {}),
        ("arrow", {"fresh": True, "beta": 0.7}),
        ("band", {}),
        ("band", {"fresh": True}),
        ("chain", {"fresh": True}),
        ("chain", {"ordering": "multicolour"}),
        ("dense", {"fresh": True}),
    ],
)
@pytest.mark.slow
def test_unrolled_gradients(pattern, options):
    rng, n = np.random.default_rng(1), 70
    offsets = {"chain": [-1, 1], "band": [-7, -1, 2]}.get(pattern)
    A = ref.dominant(ref.banded(n, offsets) if offsets else ref.arrow(n), rng)
    method = jaxlcp.RATMMS(1.2, rng.uniform(0.2, 0.6, n), 0.9, **options)
    point = jaxlcp.prepare(A.toarray() if pattern == "dense" else A), rng.normal(size=n), method
    direction = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), point)
    both = jax.jit(jax.value_and_grad(lambda point: jnp.log(jaxlcp.unroll(*point, 6).residual)))
    expected = directional_difference(lambda x: both(x)[0], point, direction)
    assert inner(both(point)[1], direction) == pytest.approx(expected, rel=1e-5)


def test_unrolled_gradient_is_finite_at_a_zero_residual():
    def loss(method):
        return jaxlcp.unroll(np.eye(2), np.zeros(2), method, 3).residual

    assert jax.tree.leaves(jax.grad(loss)(jaxlcp.RATMMS())) == [0, 0, 0, 0]


def test_long_unrolls_are_checkpointed():
    A, q = jaxlcp.gallery.obstacle(40)
    sweeps = 1400

    def loss(omega):
        return jaxlcp.unroll(A, q, jaxlcp.PSOR(omega, ordering="multicolour"), sweeps).z.sum()

    both = jax.jit(jax.value_and_grad(loss)).lower(0.5).compile()
    assert both.memory_analysis().temp_size_in_bytes < sweeps * q.nbytes / 2
    assert float(both(0.5)[1]) == pytest.approx(
        directional_difference(lambda x: both(x)[0], 0.5, 1.0), 1e-5
    )
