"""What a compiled solve tries first: Lemke's path on tiny problems, and exact solves on a band."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxlcp
from jaxlcp import Status, gallery
from jaxlcp._solve import dispatch
from jaxlcp._solve.executors import program

from . import reference as ref
from .counting import counted
from .lowering import assert_lowers_for_cuda

BATCHES = {
    "definite": gallery.definite_batch(40, 20, seed=1),
    "redundant": gallery.redundant_batch(40, 20, 9, seed=1),
    "friction": gallery.friction_batch(40, 3, seed=1),
}


@pytest.fixture
def alone(monkeypatch):
    """No stage follows the shortcut. Only for functions that have not been traced yet."""
    monkeypatch.setattr(program, "_after_shortcut", lambda plan, first, *_: first)


def worst(As, qs, zs):
    """The largest relative residual of a batch, in float64."""
    w = np.einsum("kij,kj->ki", As, np.asarray(zs, float)) + qs
    return np.max(np.linalg.norm(np.minimum(zs, w), axis=1) / np.linalg.norm(qs, axis=1))


def put(points, steps):
    """Implicit steps for a put with a strike of 1, on spots up to 4."""
    i = np.arange(points)
    spread, drift = 0.02 * i**2 / steps, 0.05 * i / steps
    bands = -spread[1:], 1 + 0.05 / steps + 2 * spread + drift, -(spread + drift)[:-1]
    A = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1]).tocsr()
    return A, np.maximum(1 - np.linspace(0, 4, points), 0)


@pytest.mark.defaults
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_path_alone_finishes_each_kind_of_batch(alone, dtype):
    solve = jax.jit(jax.vmap(lambda A, q: jaxlcp.solve(A, q)))
    for As, qs in BATCHES.values():
        found = solve(As.astype(dtype), qs.astype(dtype))
        single = found.z.dtype == np.float32  # There a near tie may leave a member to the stages.
        assert found.converged.mean() >= (0.9 if single else 1)
        done = np.asarray(found.converged)
        assert worst(As[done], qs[done], found.z[done]) < (2e-5 if single else 1e-12)


def test_the_gallery_batches_are_of_their_kinds():
    least = {name: np.linalg.eigvalsh(A + A.mT)[:, 0] for name, (A, _) in BATCHES.items()}
    assert np.all(least["definite"] > 1) and np.all(least["friction"] < -1e-3)
    assert np.all(np.linalg.matrix_rank(BATCHES["redundant"][0]) == 9)
    z = np.random.default_rng(0).random((200, 20)) ** 8
    assert np.all(np.einsum("mi,kij,mj->km", z, BATCHES["friction"][0], z) >= 0)


@pytest.mark.parametrize("warm", [False, True])
def test_the_path_alone_agrees_with_enumeration_for_any_bounds(alone, warm):
    rng, n = np.random.default_rng(0), 5
    solve = jax.jit(lambda A, q, low, high, z0: jaxlcp.solve(A, q, lower=low, upper=high, z0=z0))
    for _ in range(60):
        G, (lower, upper) = rng.normal(size=(n, n)), ref.mixed_bounds(n, rng)
        A, q = G @ G.T + 0.1 * np.eye(n) + 2 * (G - G.T), 3 * rng.normal(size=n)
        found = solve(A, q, lower, upper, rng.normal(size=n) if warm else None)
        assert found.converged
        np.testing.assert_allclose(found.z, ref.enumerate_solution(A, q, lower, upper), atol=1e-10)


def test_a_warm_start_saves_pivots(alone):
    solve = jax.jit(jax.vmap(lambda A, q, z0: jaxlcp.solve(A, q, z0=z0)))
    for As, qs in BATCHES.values():
        cold = solve(As, qs, 0 * qs)
        again = solve(As, qs, cold.z)
        assert not again.iterations.any() and np.array_equal(again.z, cold.z)
        # A small push on the bodies, which keeps every problem feasible.
        push = 1e-3 * np.einsum("kij,kj->ki", As, cold.z * np.cos(np.arange(20))) * (qs != 0)
        warm = solve(As, qs + push, cold.z)
        done = np.asarray(warm.converged)
        assert done.mean() >= 0.9 and warm.iterations.mean() < cold.iterations.mean() / 4
        assert worst(As[done], (qs + push)[done], warm.z[done]) < 1e-12


def test_bodies_of_any_sizes_and_unused_contacts_need_no_stage(alone):
    As, qs = BATCHES["definite"]
    body, used = np.arange(20) // 5, np.arange(20) % 7 != 3
    As, sizes = As * (body[:, None] == body) * np.outer(used, used), 10.0 ** (9 * body - 12)
    solve = jax.jit(jax.vmap(lambda A, q: jaxlcp.solve(A, q)))
    found = solve(As, qs * used * sizes)
    assert found.converged.all() and worst(As, qs * used, found.z / sizes) < 1e-12


def test_the_shortcut_passes_nothing_that_is_wrong(alone):
    """Infeasible by a little, where pivots on rounding lead to a huge z with a small residual."""
    rng = np.random.default_rng(0)
    J = rng.normal(size=(200, 8, 3))
    J[:, -1] = -J[:, :-1].sum(axis=1)  # The w sum to the sum of q, whatever z is.
    qs = rng.normal(size=(200, 8))
    qs -= qs.mean(axis=1, keepdims=True) + np.geomspace(1e-3, 1, 200)[:, None]
    solve = jax.jit(jax.vmap(lambda A, q: jaxlcp.solve(A, q)))
    for dtype, scale in (float, 1), (float, 1e-170), (float, 1e170), (np.float32, 1):
        assert not solve((J @ J.mT).astype(dtype), (scale * qs).astype(dtype)).converged.any()


def test_hard_members_get_the_stages_and_the_others_keep_their_answers():
    A, qs = np.array([[1.0, -1], [-1, 1]]), np.array([[-1.0, 2], [-1, -1], [3, -2]])
    with pytest.warns(jaxlcp.ConvergenceWarning, match="1 of 3 infeasible"):
        found = jaxlcp.solve(A, qs, history=True)
    assert found.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    np.testing.assert_allclose(found.z[::2], [[1, 0], [0, 2]], atol=1e-12)
    np.testing.assert_allclose(found.history[0, :3], [1, 0, np.nan], atol=1e-12)


@pytest.mark.slow
def test_no_path_is_cut_short_but_none_begins_without_a_budget():
    A, q = (x[0] for x in BATCHES["definite"])
    one = jax.jit(lambda q: jaxlcp.solve(A, q, max_iterations=1, history=True))(q)
    assert one.converged and one.iterations == 1
    np.testing.assert_allclose(one.history, [np.linalg.norm(np.minimum(q, 0)), one.residual])
    with pytest.warns(jaxlcp.ConvergenceWarning):
        assert jaxlcp.solve(jaxlcp.prepare(A), q, max_iterations=0).iterations == 0


@pytest.mark.defaults
@pytest.mark.parametrize("points", [101, 401])
def test_the_walk_alone_agrees_with_brennan_and_schwartz(alone, points):
    A, payoff = put(points, 100)
    op, expected = jaxlcp.prepare(A), payoff

    def step(V, _):
        found = jaxlcp.solve(op, -V, lower=payoff, z0=V)
        return found.z, found

    V, found = jax.lax.scan(step, jnp.asarray(payoff), length=100)
    for _ in range(100):
        expected = ref.brennan_schwartz(A, expected, payoff)
    assert found.converged.all() and found.iterations.mean() < 1.5
    np.testing.assert_allclose(V, expected, atol=1e-5 if V.dtype == np.float32 else 1e-13)


@pytest.mark.parametrize("offsets", [[-1, 1], [-2, -1, 1, 2]])
def test_the_walk_takes_two_bounds_and_keeps_a_history(alone, offsets):
    rng, n = np.random.default_rng(0), 120
    A = scipy.sparse.csr_array(2.1 * len(offsets) / 2 * ref.banded(n, [0]) - ref.banded(n, offsets))
    (lower, upper), op = ref.mixed_bounds(n, rng), jaxlcp.prepare(A)
    q, z0 = rng.normal(size=(2, n))
    found = jax.jit(lambda: jaxlcp.solve(op, q, lower=lower, upper=upper, z0=z0, history=True))()
    assert found.converged and found.method == "ActiveSet"
    assert ref.residual(A, q, found.z, lower, upper) < 1e-12
    start = ref.residual(A, q, np.clip(z0, lower, upper), lower, upper)
    history = np.asarray(found.history)[: found.iterations + 1]
    assert np.isclose(history[0], start) and history[-1] == found.residual
    assert len(set(history)) == len(history) > 2


@pytest.mark.slow
def test_a_walk_that_is_too_long_is_left_to_the_stages():
    n = 2000  # From this start, the string comes off the floor a row at a time.
    A = scipy.sparse.csr_array(2 * ref.banded(n, [0]) - ref.banded(n, [-1, 1]))
    op, q = jaxlcp.prepare(A), np.where(np.arange(n) == n // 2, -1.0, 1e-3)
    solve = lambda q: jaxlcp.solve(op, q, z0=np.zeros(n))  # noqa: E731
    for found in solve(q), jax.jit(solve)(q):
        assert found.converged and np.sum(found.z > 1e-6) > 900
        assert ref.residual(A, q, found.z) < 1e-7


def test_a_repeated_call_plans_nothing(monkeypatch):
    A, payoff = put(401, 100)
    plans = counted(monkeypatch, dispatch, "planned")
    op, V = jaxlcp.prepare(A), payoff
    for omega in 1.0, 1.3, 1.5:
        method = jaxlcp.PSOR(omega)
        with pytest.warns(jaxlcp.ConvergenceWarning):
            swept = jaxlcp.solve(op, -V, method, lower=payoff, max_iterations=2)
        *_, expected = ref.psor(A, -np.asarray(V), 2, omega, lower=payoff)
        np.testing.assert_allclose(swept.z, expected, atol=1e-12)
        V = jaxlcp.solve(op, -V, lower=payoff, z0=V).z
    assert len(plans) == 2


def test_a_time_step_and_its_gradient_lower_for_cuda():
    A, payoff = put(401, 100)
    op = jaxlcp.prepare(A)
    total = lambda V: jaxlcp.solve(op, -V, lower=payoff, z0=V).z.sum()  # noqa: E731
    assert_lowers_for_cuda(jax.value_and_grad(total), payoff)
