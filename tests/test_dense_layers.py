"""The default on dense problems beyond n = 128, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
from jax.sharding import AxisType, PartitionSpec

import jaxlcp
from jaxlcp import Status, gallery
from jaxlcp._linear import DenseLayout
from jaxlcp._linear.xla.gathered import solve_gathered
from jaxlcp._methods import DirectState
from jaxlcp._methods.newton import convex
from jaxlcp._solve.data import Data
from jaxlcp._support import batching

from .lowering import assert_lowers_for_cuda, scans
from .marks import slow

N = 132
BOX = dict(lower=-1.0, upper=1.0)


def by_least_squares(A, q, lower=0.0, upper=np.inf):
    C = scipy.linalg.cholesky(A)
    b = -scipy.linalg.solve_triangular(C, q, trans="T")
    found = scipy.optimize.lsq_linear(C, b, (lower, upper), "bvls", tol=1e-15, max_iter=10_000)
    return np.choose(found.active_mask.astype(int) + 1, (lower, found.x, upper))


def error(z, expected):
    return np.abs(z - expected).max() / np.abs(expected).max()


def test_the_control_problems_cost_is_that_of_the_motion():
    (A, (q,)), forces = gallery.control(1, 6), np.random.default_rng(1).normal(size=(6, 4))
    springs = np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4)

    def cost(forces):
        state, total = 0.5 * np.random.default_rng(0).standard_normal(8), 0.0
        for f in forces:

            def rate(_, y, f=f):
                return np.r_[y[4:], springs @ y[:4] - 0.05 * y[4:] + f]

            state = scipy.integrate.solve_ivp(rate, (0, 0.1), state, rtol=1e-12, atol=1e-12).y[
                :, -1
            ]
            total += np.repeat([5, 0.2], 4) @ state**2 + 0.01 * f @ f
        return total / 2

    z = forces.ravel()
    assert z @ A @ z / 2 + q @ z == pytest.approx(cost(forces) - cost(0 * forces), rel=1e-8)


@pytest.mark.parametrize(
    ("A", "qs", "bounds"),
    [(*gallery.control(4, 40), BOX), (*gallery.deblurring(4, 13)[:2], {})],
    ids=["control", "deblurring"],
)
def test_the_host_needs_no_later_stage(A, qs, bounds):
    for q in qs:
        solution = jaxlcp.solve(A, q, **bounds, history=True)
        assert solution.method == "ActiveSet" and len(solution.history) <= 60
        assert error(solution.z, by_least_squares(A, q, **bounds)) < 1e-6
        again = jaxlcp.solve(A, (1 + 1e-6) * q, **bounds, z0=solution.z)
        assert again.converged and again.iterations <= 2
    with pytest.warns(jaxlcp.ConvergenceWarning, match="max iterations"):
        assert jaxlcp.solve(A, qs[0], **bounds, max_iterations=2).iterations == 2


def test_conjugate_gradients_spare_an_ill_conditioned_matrix_most_factorisations():
    rng, n = np.random.default_rng(0), 600
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A, q = Q * np.geomspace(1, 1e5, n) @ Q.T, rng.normal(size=n)
    default, plain = jaxlcp.solve(A, q), jaxlcp.solve(A, q, jaxlcp.ActiveSet())
    assert default.method == "ActiveSet" and default.iterations <= plain.iterations - 3
    assert error(default.z, plain.z) < 1e-9


@pytest.mark.parametrize("prepared", [False, slow(True)])
def test_products_alone_solve_a_well_conditioned_matrix_that_is_dear_to_factorise(prepared):
    (A,), _ = gallery.definite_batch(1, 800)
    z = np.maximum(np.random.default_rng(0).normal(1, 1, len(A)), 0)
    solution = jaxlcp.solve(jaxlcp.prepare(A) if prepared else A, (z == 0) - A @ z)
    assert solution.iterations == 1 and error(solution.z, z) < 1e-12


def test_a_cycle_of_guesses_that_comes_back_to_z_is_no_gain():
    (A,), (q,) = gallery.definite_batch(1, 8)
    problem, _ = Data(q).arranged(DenseLayout().compiled(jaxlcp.prepare(A), q.dtype))
    start, step = DirectState(0 * q, q), np.maximum(-q, 0) / 10
    gains = [
        bool(convex._has_less_energy(problem, DirectState(z, A @ z + q), start))
        for z in (step, 1e-13 * step, 100 * step)
    ]
    assert gains == [True, False, False]


def unlike_members():
    """Each with its bounds, and the method that should solve it."""
    rng = np.random.default_rng(0)
    (definite,), (q,) = gallery.definite_batch(1, N)
    (singular,), (pressed,) = gallery.redundant_batch(1, N, N // 4)
    control, (wish,) = gallery.control(1, N // 4, seed=1)
    G = rng.normal(size=(N, N)) / N**0.5
    rows = 10 ** rng.uniform(-1, 1, N)
    rounded = control * (1 + 1e-8 * rng.normal(size=(N, N)))
    padding = np.arange(N) < N - 9
    return {
        "definite": (definite, q, 0, np.inf, "ActiveSet"),
        "singular": (singular, pressed, 0, np.inf, "ActiveSet"),
        "padded": (control * np.outer(padding, padding), wish * padding, -1, 1, "ActiveSet"),
        "tiny": (1e-12 * control, 1e-20 * wish, -1e-8, 1e-8, "ActiveSet"),
        "nearly symmetric": (rounded, wish, -1, 1, "ActiveSet"),
        "nonsymmetric": (definite + G - G.T, q, 0, np.inf, "ActiveSet"),
        "indefinite": (np.eye(N) + (G + G.T) * (1 - np.eye(N)), q, -np.inf, np.inf, "ActiveSet"),
        "singular and nonsymmetric": (rows[:, None] * singular, rows * pressed, 0, 9, "Lemke"),
        "infeasible": (-np.eye(N), -np.ones(N), 0, np.inf, "Lemke"),
        "invalid": (definite, q * np.nan, 0, np.inf, "ActiveSet"),
    }


@pytest.mark.defaults
@pytest.mark.slow
def test_a_program_finds_out_what_each_matrix_is():
    members = unlike_members()
    *arrays, methods = map(np.array, zip(*members.values(), strict=True))
    with jax.enable_x64(True):
        solve = jax.jit(jax.vmap(lambda A, q, a, b: jaxlcp.solve(A, q, lower=a, upper=b)))
        found = jax.device_get(solve(*arrays))
    assert list(found.status) == [Status.CONVERGED] * 8 + [Status.INFEASIBLE, Status.INVALID_INPUT]
    assert list(found.method) == list(methods)
    for name, z in zip(list(members)[:8], found.z, strict=False):
        A, q, lower, upper, _ = members[name]
        step = (A @ z + q) / np.abs(A).sum(axis=1).max()
        assert error(np.clip(z - step, lower, upper), z) < 1e-12, name


@pytest.mark.defaults
def test_a_layer_in_float32_is_as_accurate_as_lapack_and_so_is_its_gradient():
    A, qs = (x.astype(np.float32) for x in gallery.control(12, N // 4))

    def loss(A, qs):
        solution = jaxlcp.solve(A, qs, **BOX)
        return jnp.sum(solution.z**2) / 2, solution

    (dA, dqs), solution = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(A, qs)
    assert np.all(solution.converged) and set(solution.method) == {"ActiveSet"}
    exact, slopes, by_lapack = np.zeros((3, *qs.shape))
    for i, q in enumerate(qs):
        exact[i] = by_lapack[i] = by_least_squares(A.astype(float), q.astype(float), **BOX)
        free = abs(exact[i]) < 1
        block, held = A[free][:, free], np.where(free, 0, exact[i]).astype(np.float32)
        by_lapack[i, free] = scipy.linalg.lu_solve(
            scipy.linalg.lu_factor(block), -(A @ held + q)[free]
        )
        slopes[i, free] = -np.linalg.solve(block.astype(float).T, exact[i, free])
    assert np.array_equal(abs(solution.z) == 1, abs(exact) == 1)
    assert error(solution.z, exact) < 10 * error(by_lapack, exact)
    assert error(dqs, slopes) < 1e-2 and error(dA, slopes.T @ exact) < 1e-2


@pytest.mark.slow
def test_a_sharded_batch_has_the_derivatives_of_its_members():
    (As, qs), devices = gallery.definite_batch(4, N), jax.device_count()
    As[1] += np.triu(As[1], 1)  # Its transpose is another matrix.
    mesh = jax.make_mesh((devices,), ("batch",), axis_types=(AxisType.Explicit,))
    slope = jax.vmap(jax.grad(lambda A, q: jaxlcp.solve(A, q).z.sum(), 1))
    with jax.set_mesh(mesh):
        found = jax.jit(slope)(*jax.device_put((As, qs), PartitionSpec("batch")))
    for A, q, gradient in zip(As, qs, np.asarray(found), strict=True):
        free = np.asarray(jaxlcp.solve(A, q, jaxlcp.Lemke()).z) > 0
        expected = -np.linalg.solve(A[free][:, free].T, np.ones(free.sum()))
        assert error(gradient[free], expected) < 1e-10 and not gradient[~free].any()


@pytest.mark.slow
def test_a_layer_and_its_gradient_lower_for_cuda():
    slope = jax.grad(lambda A, qs: jaxlcp.solve(A, qs, **BOX).z.sum(), (0, 1))
    assert_lowers_for_cuda(slope, *gallery.control(3, N // 4))


def test_a_gathered_block_of_every_size():
    n, rng = 21, np.random.default_rng(0)
    (A,), (b,) = gallery.definite_batch(1, n)
    shift, solve = rng.random(n), jax.jit(solve_gathered)
    for count in range(n + 1):
        free, expected = rng.permutation(n) < count, np.zeros(n)
        expected[free] = np.linalg.solve((A + np.diag(shift))[free][:, free], b[free])
        np.testing.assert_allclose(solve(A, free, shift, b), expected, atol=1e-13)
    assert np.isnan(solve(-A, free, 0 * shift, b)).all()


def test_only_members_with_a_matrix_of_their_own_take_turns(monkeypatch):
    monkeypatch.setattr(batching, "batch_devices", lambda: 1)
    monkeypatch.setattr(batching, "is_for_cpu", lambda *_: True)
    As, vs = gallery.definite_batch(5, 3)
    product = batching.matrix_by_matrix(jnp.matmul)
    shared = jax.vmap(product, (None, 0))
    for mapped, A, expected, turns in [
        (shared, As[0], vs @ As[0].T, []),
        (jax.vmap(product), As, np.einsum("kij,kj->ki", As, vs), [5]),
        (jax.vmap(shared, (0, None)), As, vs @ As.mT, [5]),
    ]:
        np.testing.assert_allclose(mapped(A, vs), expected)
        assert scans(jax.make_jaxpr(mapped)(A, vs))[1] == turns
