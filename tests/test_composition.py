"""Solves among JAX's other tools: pickling, scans, second derivatives and debugging aids."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlcp
from jaxlcp import PSOR

from . import reference as ref

A2 = np.array([[2.0, 1], [1, 2]])
A, Q = jaxlcp.gallery.obstacle(6)


@pytest.mark.defaults
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda op: pickle.loads(pickle.dumps(op))])
def test_a_copied_operator_keeps_its_precision(clone):
    op = jaxlcp.prepare(1.1 * A, PSOR())
    jaxlcp.solve(op, Q, PSOR(), atol=1e-11)
    with jax.enable_x64(False):
        z = jaxlcp.solve(copied := clone(op), Q, PSOR(), atol=1e-11).z
    assert ref.residual(1.1 * A, Q, z) < 2e-11 and not copied.values.flags.writeable


def test_changed_values_are_refused_or_followed():
    op = jaxlcp.prepare(A2).with_values(A2)
    with pytest.raises(ValueError, match="read-only"):
        op.values[:] *= 2
    loose = jax.tree.map(np.array, op)
    np.testing.assert_allclose(jaxlcp.solve(loose, [-4, 1], PSOR()).z, [2, 0])
    loose.values[:] *= 2
    np.testing.assert_allclose(jaxlcp.solve(loose, [-4, 1], PSOR()).z, [1, 0])


@pytest.mark.parametrize(
    ("method", "outer"),
    [(PSOR(), jax.jacfwd), (PSOR(), jax.grad), (jaxlcp.ActiveSet(), jax.jacfwd)],
)
@pytest.mark.slow
def test_second_derivatives_in_a_scan(method, outer):
    def total(s):  # 3/s
        def step(z, _):
            return jaxlcp.solve(s * A2, [-4.0, -5], method, z0=z).z, None

        return jax.lax.scan(step, jnp.array([1.0, 2]), length=2)[0].sum()

    assert jax.jit(outer(jax.grad(total)))(1.0) == pytest.approx(6)


def test_the_second_derivative_of_unrolled_sweeps():
    def residual(omega):
        *_, z = ref.psor(A, Q, 3, omega)
        return ref.residual(A, Q, z)

    expected = (residual(1.1001) - 2 * residual(1.1) + residual(1.0999)) / 1e-8
    second = jax.jit(jax.hessian(lambda omega: jaxlcp.unroll(A, Q, PSOR(omega), 3).residual))
    assert second(1.1) == pytest.approx(expected, 1e-4)


def test_a_dense_matrix_is_coloured_alike_when_traced():
    shuffle = np.random.default_rng(0).permutation(36)
    method = PSOR(np.linspace(1, 1.6, 36), ordering="multicolour")
    traced = jax.jit(lambda M: jaxlcp.unroll(M, Q, method, 3).z)
    for M in (A.toarray()[np.ix_(shuffle, shuffle)], jaxlcp.gallery.mesh_obstacle(36)[0].toarray()):
        np.testing.assert_allclose(traced(M), jaxlcp.unroll(M, Q, method, 3).z, atol=1e-13)


@pytest.mark.slow
def test_a_masked_failure_leaves_a_shared_gradient_alone():
    def loss(M, mask):
        batch = jaxlcp.solve(M, jnp.array([[-1.0, 2], [-1, -1]]), PSOR(), max_iterations=50)
        return jnp.where(batch.converged[:, None] | ~mask, batch.z, 0).sum()

    gradient, M = jax.jit(jax.grad(loss)), np.array([[1.0, -1], [-1, 1]])
    np.testing.assert_allclose(gradient(M, True), [[-1, 0], [0, 0]])
    assert np.all(np.isnan(gradient(M, False)))


@pytest.mark.defaults
def test_a_numpy_batch_under_jit_in_float32():
    with jax.enable_x64(False):
        solve = jax.jit(
            lambda M: jaxlcp.solve(M, np.array([[-4.0, 1], [-3, -3]]), jaxlcp.ActiveSet())
        )
        np.testing.assert_allclose(solve(A2.copy()).z, [[2, 0], [1, 1]], atol=1e-5)


def test_an_eager_solution_can_start_a_scan():
    def scan(qs):
        return jax.lax.scan(lambda last, q: (jaxlcp.solve(op, q, z0=last.z), None), first, qs)[0]

    B, q = jaxlcp.gallery.obstacle(20)
    op, first = jaxlcp.prepare(B), jaxlcp.solve(B, q)
    assert jax.eval_shape(scan, np.stack([q, q])).z.shape == (400,)


@pytest.mark.slow
def test_lbfgs_in_float32():
    start, options = PSOR(ordering="multicolour"), {"steps": 8, "rounds": 1, "atol": 1e-4}
    tuned = jaxlcp.tune(A.astype("f4"), Q.astype("f4"), start, optimizer=optax.lbfgs(), **options)
    assert tuned.after.converged and tuned.after.iterations < tuned.before.iterations


def test_a_subclass_has_its_own_name_and_its_parents_domains():
    class Mine(PSOR):
        omega: float = 1.1

    assert jaxlcp.solve(A2, [-4, 1], Mine()).method == "Mine"
    with pytest.raises(ValueError, match="positive"):
        Mine(-1)


def test_a_far_bound_costs_no_accuracy():
    for far in (1e15, 1e300, np.inf):
        z = jaxlcp.solve(A2, [-4.1, 1.3], jaxlcp.RATMMS(), lower=-far, upper=far).z
        np.testing.assert_allclose(z, np.linalg.solve(A2, [4.1, -1.3]), 1e-7)


def test_debugging_aids():
    with jax.debug_nans(True):
        for method in (PSOR(), None):
            assert np.all(np.isfinite(jaxlcp.solve(A2, [-4.0, 1], method, history=True).history))
    assert "Solution" in repr(jax.eval_shape(lambda q: jaxlcp.solve(A2, q, PSOR()), jnp.ones(2)))


@pytest.mark.defaults
def test_vmap_over_numpy_data_inside_jit():
    matrices, qs = np.stack([A2, 2 * A2]), np.array([[-4.0, 1], [-2, 1]])
    lowers, omegas = np.array([[0.0, 0], [0, 1]]), np.array([1.0, 1.1])

    def total(s):  # The members' z are (2/s, 0) and (1/(2s) − 1/2, 1).
        def solve(M, q, lower, omega):
            return jaxlcp.solve(M, q / s, PSOR(omega), lower=lower).z

        return jax.vmap(solve)(matrices, qs, lowers, omegas).sum()

    assert jax.jit(jax.value_and_grad(total))(0.5) == pytest.approx((5.5, -10), 1e-4)
