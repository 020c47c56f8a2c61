"""`host_callback=True`: under any transformation, the solvers of an eager call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxlcp
from jaxlcp import Status, gallery
from jaxlcp._linear.host import simplicial
from jaxlcp._solve.executors import callback
from jaxlcp._support import callback as crossing

from . import reference as ref
from .counting import counted

A, Q, LOWER = gallery.plate(20)
OP = jaxlcp.prepare(A)


def solve(values, q, **options):
    return jaxlcp.solve(OP.with_values(values), q, lower=LOWER, host_callback=True, **options)


@pytest.mark.parametrize(
    "problem", [gallery.linear_program(300), gallery.pile(12)], ids=["lp", "pile"]
)
def test_it_takes_the_steps_of_an_eager_call(problem):
    M, q, lower = problem
    op, eager = jaxlcp.prepare(M), jaxlcp.solve(M, q, lower=lower, history=True)

    @jax.jit
    def traced(values):
        return jaxlcp.solve(
            op.with_values(values), q, lower=lower, history=True, host_callback=True
        )

    found = traced(op.values)
    assert found.converged and (found.method, found.iterations) == (eager.method, eager.iterations)
    np.testing.assert_allclose(found.history[: len(eager.history)], eager.history)
    np.testing.assert_allclose(found.w, eager.w, atol=1e-9)


def test_derivatives_in_both_modes_against_a_direct_solve():
    z = np.asarray(jaxlcp.solve(A, Q, lower=LOWER).z)
    free, weights, y = z > LOWER, np.random.default_rng(0).normal(size=len(z)), np.zeros(len(z))
    y[free] = -scipy.sparse.linalg.spsolve(A[free][:, free].T.tocsc(), weights[free])

    def loss(values, q):
        return weights @ solve(values, q).z

    by_values, by_q = jax.jit(jax.grad(loss, (0, 1)))(OP.values, Q)
    entries = A.tocoo()
    np.testing.assert_allclose(by_q, y, 1e-7)
    np.testing.assert_allclose(by_values, y[entries.row] * z[entries.col], 1e-7)
    slope = jax.jit(lambda q: jax.jvp(lambda q: loss(OP.values, q), (q,), (weights,))[1])(Q)
    assert slope == pytest.approx(y @ weights, 1e-7)


def test_the_analysis_is_kept_while_the_values_stay(monkeypatch):
    made = counted(monkeypatch, simplicial.Simplicial, "__init__")
    steps = jax.jit(lambda v: jax.lax.map(lambda s: solve(v, Q + s).converged, jnp.arange(3.0)))
    assert steps(3 * OP.values).all() and steps(3 * OP.values).all() and len(made) == 1
    assert steps(5 * OP.values).all() and len(made) == 2


def test_a_batch_crosses_once_and_only_for_the_members_that_need_it(monkeypatch):
    crossings = counted(monkeypatch, crossing, "_each_member")
    solves = counted(monkeypatch, callback, "solve_on_host")
    easy, skew, infeasible = [[2, 1], [1, 2]], [[0, 1], [-1, 0]], [[1, -1], [-1, 1]]
    matrices = np.array([easy, skew, easy, infeasible, [[np.nan, 0], [0, 1]]])
    qs = np.array([[-1.0, 0.5], [-2, 1]])
    one = jax.vmap(lambda M, q: jaxlcp.solve(M, q, host_callback=True), (None, 0))
    batch = jax.jit(jax.vmap(one, (0, None)))
    found = jax.block_until_ready(batch(matrices, qs))
    assert (len(crossings), len(solves)) == (1, 2)
    assert found.status[:, 0].tolist() == [0, 0, 0, Status.INFEASIBLE, Status.INVALID_INPUT]
    np.testing.assert_allclose(found.z[1], [[0.5, 1], [1, 2]])
    assert batch(matrices[[0] * 5], qs).converged.all() and len(crossings) == 1


def test_bad_values_are_a_status_and_spoil_no_other_member():
    values = np.stack([OP.values, np.where(np.arange(A.nnz) == 7, np.inf, OP.values)])
    found = jax.vmap(lambda v: solve(v, Q))(values)
    assert found.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert np.isnan(found.z[1]).all()
    with pytest.raises(TypeError, match="host_callback must be True or False"):
        jaxlcp.solve(A, Q, host_callback="yes")


@pytest.mark.defaults
def test_float32_with_numpy_inputs():
    M, q, lower = (x.astype("f4") for x in gallery.stopping(400))
    with jax.enable_x64(False):
        found = jax.jit(lambda q: jaxlcp.solve(M, q, lower=lower, host_callback=True))(q)
    assert found.converged and found.z.dtype == np.float32
    exact = ref.grow_free_set(M.astype(float), q.astype(float))
    np.testing.assert_allclose(found.z, exact, atol=1e-5 * exact.max())


def test_a_stiff_problem_that_sweeps_leave_is_finished_on_the_host():
    M, q, _ = gallery.inclusion(20, 1e10)
    found = jax.jit(lambda op: jaxlcp.solve(op, q, host_callback=True))(jaxlcp.prepare(M))
    assert found.converged
    np.testing.assert_allclose(found.z, ref.grow_free_set(M, q), atol=1e-7)
