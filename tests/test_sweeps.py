"""Every sweep on every storage, iterate by iterate against the NumPy transcription."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxlcp

from . import reference as ref
from .lowering import scans

pytestmark = pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")

N, SWEEPS = 144, 5
RNG = np.random.default_rng(0)
Q, ROWS = RNG.normal(size=N), RNG.uniform(0.6, 1.1, (4, N))
PATTERNS = {
    "grid": jaxlcp.gallery.example1(12)[0],
    "tridiagonal": ref.banded(N, [-1, 1]),
    "arrow": ref.arrow(N),
    "random": RNG.random((N, N)) < 0.02,
    "crowded": RNG.random((N, N)) < 0.4,
    "diagonal": np.eye(N),
}
MATRICES = {name: ref.dominant(pattern, RNG) for name, pattern in PATTERNS.items()}
MATRICES["dense"] = MATRICES["crowded"].toarray()
FULL = {"theta": 1.2, "omega3": ROWS[0], "alpha": 0.9, "omega1": ROWS[1], "omega2": ROWS[2]}


def assert_follows(A, method, iterates, **bounds):
    op = jaxlcp.prepare(A, method)
    for k, z in enumerate(iterates, 1):
        solution = jaxlcp.solve(op, Q, method, atol=0, max_iterations=k, **bounds)
        np.testing.assert_allclose(solution.z, z, atol=1e-12)
        np.testing.assert_allclose(solution.w, A @ z + Q, atol=1e-11)
        assert solution.residual == pytest.approx(ref.residual(A, Q, z, **bounds), abs=1e-11)
    assert 0 < np.sum(z == bounds.get("lower", 0)) < N


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.slow
def test_ratmms_on_each_storage(name):
    A = MATRICES[name]
    iterates = ref.modulus("RATMMS", A, Q, SWEEPS, beta=0.6, **FULL)
    assert_follows(A, jaxlcp.RATMMS(beta=0.6, **FULL), iterates)


@pytest.mark.parametrize("name", ["tridiagonal", "arrow", "dense"])
@pytest.mark.parametrize("beta", [None, 0.6])
@pytest.mark.slow
def test_fresh_sweep(name, beta):
    A, fields = MATRICES[name], FULL | {"beta": beta, "fresh": True}
    assert_follows(A, jaxlcp.RATMMS(**fields), ref.modulus("RATMMS", A, Q, SWEEPS, **fields))


@pytest.mark.parametrize("name", ["grid", "tridiagonal", "arrow", "dense"])
def test_psor_with_bounds(name):
    lower, upper = ref.mixed_bounds(N, np.random.default_rng(1))
    iterates = ref.psor(MATRICES[name], Q, SWEEPS, ROWS[3], 0.1, lower, upper)
    assert_follows(MATRICES[name], jaxlcp.PSOR(ROWS[3], 0.1), iterates, lower=lower, upper=upper)


@pytest.mark.parametrize("fields", [{}, {"fresh": True}, {"fresh": True, "beta": 0.6}])
def test_modulus_methods_with_any_bounds(fields):
    A, rng = MATRICES["grid"], np.random.default_rng(1)
    lower, upper = ref.mixed_bounds(N, rng)
    q, z = ref.planted(A, rng, lower, upper)
    method = jaxlcp.RATMMS(1.1, 0.1, omega1=ROWS[1], omega2=1.0, ordering="multicolour", **fields)
    solution = jaxlcp.solve(A, q, method, lower=lower, upper=upper)
    assert solution.converged
    np.testing.assert_allclose(solution.z, z, atol=1e-7)


CLASSICAL = {"omega1": 0.5, "omega2": 0.4, "alpha": 1.1}


@pytest.mark.parametrize(
    ("method", "kind", "fields"),
    [
        (jaxlcp.RATMMS(1.3, 0.5, beta=0.0), "RATMMS", {"theta": 1.3, "omega3": 0.5, "beta": 0.0}),
        (jaxlcp.RATMMS(jaxlcp.Schedule([0.5, 1.5], 1.1)), "RATMMS", {"theta": [0.5, 1.5, 1.1]}),
        (jaxlcp.ATMMS(alpha=0.8), "RATMMS", {"alpha": 0.8}),
        (jaxlcp.GTMMS(beta=0.5, omega1=ROWS[0]), "GTMMS", {"beta": 0.5, "omega1": ROWS[0]}),
        (jaxlcp.GMMS(omega2=ROWS[0]), "GMMS", {"omega2": ROWS[0]}),
        (jaxlcp.TMMS(0.8, gamma=2, alpha=1.1), "GTMMS", CLASSICAL),
        (jaxlcp.MMS(0.8, gamma=2, alpha=1.1), "GMMS", CLASSICAL),
    ],
)
@pytest.mark.slow
def test_each_modulus_method(method, kind, fields):
    A = MATRICES["dense"]
    assert_follows(A, method, ref.modulus(kind, A, Q, SWEEPS, **fields))


@pytest.mark.parametrize(
    ("name", "fresh"),
    [("grid", False), ("grid", True), ("grid", None), ("random", None), ("crowded", None)],
)
@pytest.mark.slow
def test_multicolour_is_the_natural_sweep_on_permuted_rows(name, fresh):
    A = MATRICES[name]
    order = jaxlcp.prepare(A)._pattern.colouring.order
    permuted = ref.dense(A)[np.ix_(order, order)]
    if fresh is None:
        method = jaxlcp.PSOR(ROWS[3], 0.1, "multicolour")
        iterates = ref.psor(permuted, Q[order], SWEEPS, ROWS[3][order], 0.1)
    else:
        method = jaxlcp.RATMMS(**FULL, fresh=fresh, ordering="multicolour")
        fields = {k: v[order] if np.ndim(v) else v for k, v in FULL.items()}
        iterates = ref.modulus("RATMMS", permuted, Q[order], SWEEPS, fresh=fresh, **fields)
    assert_follows(A, method, (z[np.argsort(order)] for z in iterates))


def test_a_shuffled_grid_still_gets_two_colours():
    shuffle = np.random.default_rng(2).permutation(N)
    A = MATRICES["grid"][shuffle][:, shuffle]
    red = jaxlcp.prepare(A)._pattern.colouring.order[: N // 2]
    assert A[red][:, red].nnz == N // 2


def test_unroll_runs_the_same_sweep():
    A, method = MATRICES["grid"], jaxlcp.RATMMS(**FULL)
    *_, z = ref.modulus("RATMMS", A, Q, SWEEPS, **FULL)
    run = jaxlcp.unroll(A, Q, method, SWEEPS)
    np.testing.assert_allclose(run.z, z, atol=1e-12)
    assert run.residual == pytest.approx(ref.residual(A, Q, z))
    batch = jaxlcp.unroll(A, np.stack([Q, 2 * Q]), method, SWEEPS)  # This goes by levels.
    np.testing.assert_allclose(batch.z, [z, 2 * z], atol=1e-12)


def test_history_warm_start_and_shifted_bound():
    A, method = MATRICES["dense"], jaxlcp.RATMMS()
    cold = jaxlcp.solve(A, Q, method, atol=1e-9, history=True)
    iterates = [np.zeros(N), *ref.modulus("RATMMS", A, Q, int(cold.iterations))]
    np.testing.assert_allclose(cold.history, [ref.residual(A, Q, z) for z in iterates], atol=1e-12)
    warm = jaxlcp.solve(A, Q - A.sum(1), method, atol=1e-9, lower=1.0, z0=cold.z + 1 + 1e-6)
    assert warm.converged and 0 < warm.iterations < 0.7 * cold.iterations
    np.testing.assert_allclose(warm.z, cold.z + 1, atol=1e-9)


def test_methods_are_frozen_values():
    method = jaxlcp.RATMMS(omega3=np.ones(3))
    assert method == jaxlcp.RATMMS(omega3=[1, 1, 1]) != jaxlcp.RATMMS(omega3=1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.theta = 2.0
    assert jax.tree.map(np.negative, method).theta == -1  # Gradients need not be valid parameters.


def test_scans_are_found_inside_branches():
    def scan(x):
        return jax.lax.scan(lambda x, _: (x, None), x, length=77)[0]

    assert scans(jax.make_jaxpr(lambda x: jax.lax.cond(x > 0, scan, abs, x))(1.0))[1] == [77]


def test_program_size_and_depth_do_not_grow_with_the_problem():
    def program(A, sweeps):
        q = np.ones(A.shape[0])
        return scans(jax.make_jaxpr(lambda q: jaxlcp.unroll(A, q, jaxlcp.PSOR(), sweeps))(q))

    rng = np.random.default_rng(3)
    small, large = (ref.dominant(ref.banded(n, [-1, 1]), rng) for n in (5000, 100_000))
    size, lengths = program(large, 5)
    assert size == program(small, 15)[0]
    assert 5 < max(lengths) < 400
    assert (
        program(jaxlcp.gallery.example1(92)[0], 5)[0]
        == program(jaxlcp.gallery.example1(150)[0], 9)[0]
    )


@pytest.mark.parametrize("layout", ["natural", "multicolour"])
def test_a_full_row_takes_linear_memory(layout):
    A = scipy.sparse.csr_array(ref.arrow(20_000))
    plan = jaxlcp.prepare(A)._splitting(layout == "multicolour")
    assert sum(leaf.size for leaf in jax.tree.leaves(plan)) < 20 * A.nnz


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jaxlcp.PSOR(1.8, ordering="multicolour"), {"atol": 1e-5}),
        (jaxlcp.PSOR(1.8, ordering="multicolour"), {"rtol": 1e-7, "upper": 1.0}),
        (jaxlcp.RATMMS(1.7, 0.5), {"atol": 1e-5}),
    ],
)
@pytest.mark.slow
def test_sweeps_that_sample_the_residual_stop_at_the_same_sweep(method, options):
    A, q = jaxlcp.gallery.obstacle(50)
    quick, watched = (jaxlcp.solve(A, q, method, history=h, **options) for h in (False, True))
    assert quick.converged and quick.iterations == watched.iterations
    np.testing.assert_allclose([quick.z, quick.w], [watched.z, A @ quick.z + q], 0, 1e-12)


@pytest.mark.defaults
def test_sweeps_that_have_overflowed_have_no_small_residual():
    A, q = jaxlcp.gallery.example1(100)  # Long enough for XLA's maximum to pass over NaN.
    run = jaxlcp.unroll(A, q, jaxlcp.RATMMS(theta=1e6, ordering="multicolour"), 200)
    assert np.isnan(run.z).any() and np.isnan(run.residual)
