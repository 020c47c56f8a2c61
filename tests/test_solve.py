"""The default solve and the direct methods, on the kinds of problem that break solvers."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxlcp
from jaxlcp import Status

from . import reference as ref

N = 6
GENERAL = [None, jaxlcp.Lemke(), jaxlcp.InteriorPoint()]
ALL = [*GENERAL, jaxlcp.PSOR(), jaxlcp.RATMMS(omega2=1.0)]
RNG = np.random.default_rng(0)
A = ref.dense(ref.dominant(np.ones((N, N)), RNG))
Q, Z = ref.planted(A, RNG)


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda m: type(m).__name__)


def failed(*args, **kwargs):
    with pytest.warns(jaxlcp.ConvergenceWarning):
        solution = jaxlcp.solve(*args, **kwargs)
    assert not np.all(solution.converged)
    return solution


def embedded(block, q):
    """A small problem padded to the size that the other tests have compiled for."""
    matrix = np.eye(N)
    matrix[: len(q), : len(q)] = block
    return matrix, np.r_[q, np.ones(N - len(q))]


@each(ALL)
def test_units_change_neither_verdict_nor_accuracy(method):
    rows = 10.0 ** np.linspace(-9, 9, N)
    for a, b in [(1, 1), (1e9, 1), (1e-9, 1), (1, 1e9), (1, 1e-9), (1e-9, 1e9), (1e-150, 1e-150)]:
        np.testing.assert_allclose(jaxlcp.solve(a * A, b * Q, method).z * a / b, Z, atol=1e-7)
    np.testing.assert_allclose(jaxlcp.solve(rows[:, None] * A, rows * Q, method).z, Z, atol=1e-7)
    # The paper's sweep mixes |x| of two sweeps, so it passes the size of w on to other rows.
    size = 1e6 if isinstance(method, jaxlcp.RATMMS) else 1e18
    huge = np.where(np.arange(N) == np.argmin(Z), size, Q)
    np.testing.assert_allclose(jaxlcp.solve(A, huge, method).z, Z, atol=1e-7)


@each(ALL)
def test_trivial_tied_and_degenerate(method):
    for q in (np.zeros(N), abs(Q)):
        solution = jaxlcp.solve(A, q, method)
        assert solution.iterations == 0 and not np.any(solution.z)
    np.testing.assert_allclose(jaxlcp.solve(np.eye(N) + 0.1, -np.ones(N), method).z, 1 / 1.6, 1e-7)
    np.testing.assert_allclose(jaxlcp.solve(A, -A @ Z, method).z, Z, atol=1e-7)


@each([None, jaxlcp.PSOR()])
def test_warm_starts(method):
    assert jaxlcp.solve(A, Q, method, z0=Z).iterations == 0
    np.testing.assert_allclose(jaxlcp.solve(A, Q, method, z0=-1e3 * Q).z, Z, atol=1e-7)
    assert not np.any(jaxlcp.solve(A, np.zeros(N), method, z0=Z).z)


@each([None, jaxlcp.Lemke(), jaxlcp.RATMMS()])
def test_no_and_one_unknown(method):
    empty = jaxlcp.solve(np.zeros((0, 0)), [], method)
    assert empty.converged and empty.z.shape == (0,)
    assert jaxlcp.solve([[2]], [-3], method).z == pytest.approx([1.5])


@each([*GENERAL, jaxlcp.PSOR()])
def test_p_matrices_against_enumeration(method):
    rng = np.random.default_rng(1)
    for trial in range(30):
        G = rng.normal(size=(N, N))
        M = G @ G.T + 0.1 * np.eye(N)
        M += 0 if isinstance(method, jaxlcp.PSOR) else 2 * (G - G.T)
        if trial % 3 == 0 and not isinstance(method, jaxlcp.InteriorPoint):
            M = np.tril(2 * G, -1) + np.eye(N)  # A P-matrix that is not monotone.
        q, (lower, upper) = rng.normal(size=N), ref.mixed_bounds(N, rng)
        expected = ref.enumerate_solution(M, q, np.zeros(N), np.full(N, np.inf))
        np.testing.assert_allclose(jaxlcp.solve(M, q, method).z, expected, atol=1e-5)
        if trial % 3 or method != jaxlcp.Lemke():  # Free entries void Lemke's guarantee there.
            expected = ref.enumerate_solution(M, q, lower, upper)
            for bounds in ((lower, upper), (np.maximum(lower, -1e20), np.minimum(upper, 1e20))):
                z = jaxlcp.solve(M, q, method, lower=bounds[0], upper=bounds[1]).z
                np.testing.assert_allclose(z, expected, atol=1e-5)


@each(GENERAL)
def test_singular_contact_and_zero_diagonals(method):
    rng = np.random.default_rng(2)
    for _ in range(20):
        J, G = np.tile(rng.integers(-2, 3, (N // 2, 2)), (2, 1)), rng.normal(size=(N, N))
        for M in (J @ J.T, G - G.T):
            q, _ = ref.planted(M, rng, degenerate=0.5)
            assert ref.residual(M, q, jaxlcp.solve(M, q, method).z) < 1e-9
    # A body of mass 10⁴ on one of mass 1: the floor carries both.
    stack = embedded([[1, -1], [-1, 1 + 1e-4]], [-9.81, 0])
    np.testing.assert_allclose(jaxlcp.solve(*stack, method).z[:2], [9.81 * 10001, 98100], 1e-9)


def test_default_solves_general_matrices_that_lemke_misses():
    rng, missed = np.random.default_rng(3), 0
    for _ in range(20):
        M = rng.normal(size=(N, N))
        q, _ = ref.planted(M, rng)
        missed += (solution := jaxlcp.solve(M, q)).method in ("InteriorPoint", "LemkeRestarts")
        assert ref.residual(M, q, solution.z) < 1e-9
    assert missed > 2


@pytest.mark.parametrize("block", [[[1, -1], [-1, 1]], [[0, 0], [0, 1]], [[0, 1], [-1, 0]]])
def test_infeasible_problems(block):
    M, q = embedded(block, [-1, -1])
    solution = failed(M, q)
    y = np.asarray(solution.certificate)
    assert solution.status is Status.INFEASIBLE
    assert np.all(y >= 0) and np.all(y @ M <= 1e-14) and y @ q < 0
    assert failed(M, q, jaxlcp.InteriorPoint()).status is not Status.INFEASIBLE


def test_a_feasible_problem_with_no_solution_is_not_called_infeasible():
    assert failed(*embedded([[0, 1], [0, 1]], [-1, 0])).status is Status.NO_SOLUTION_FOUND


def test_a_start_so_large_that_it_drowns_q_is_no_solution():
    M, q = embedded([[1, -1], [-1, 1]], [-1, -1])
    for size in (2.0**52, 2.0**53, 1e20):
        failed(M, q, jaxlcp.PSOR(), z0=np.r_[size, size, np.zeros(N - 2)])


@pytest.mark.defaults
def test_statuses_of_sweeps():
    short = failed(A, Q, jaxlcp.PSOR(), max_iterations=2)
    assert (short.status, short.iterations) == (Status.MAX_ITERATIONS, 2)
    wild = failed(*embedded([[1, -3], [-3, 1]], [-1, -1]), jaxlcp.PSOR())
    assert wild.status is Status.DIVERGED and wild.iterations < 20 and "safeguard" in wild.message
    assert failed(A, Q, max_iterations=0).status is Status.MAX_ITERATIONS


@pytest.mark.defaults
@each([None, jaxlcp.PSOR(1.3)])
def test_float32(method):
    M, q = (x.astype(np.float32) for x in jaxlcp.gallery.obstacle(20))
    solution = jaxlcp.solve(M, q, method)
    assert solution.z.dtype == solution.w.dtype == solution.residual.dtype == np.float32
    assert ref.residual(M, q, solution.z) < 1e-4
    np.testing.assert_allclose(
        jaxlcp.solve(M, q * np.float32(1e-25), method).z * 1e25, solution.z, atol=1e-3
    )
    stalled = failed(M, q, method, atol=1e-12)
    assert stalled.status is Status.STALLED and stalled.iterations < 2000


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (jaxlcp.gallery.obstacle(50), 99),
        (jaxlcp.gallery.example1(50), 18),
        (jaxlcp.gallery.example2(50), 12),
    ],
)
def test_untuned_sweeps_are_near_the_best_relaxation(problem, best):
    solution = jaxlcp.solve(*problem, atol=1e-5)
    assert solution.method == "AdaptiveSOR" and solution.iterations <= 2 * best
    assert ref.residual(*problem, solution.z) <= 1e-5


def saddle(pattern, constraints, rng):
    """A monotone matrix with a zero on the diagonal for each constraint."""
    H = ref.dominant(pattern, rng)
    B = ref.dominant(pattern, rng)[:constraints]
    return scipy.sparse.block_array([[H + H.T, -B.T], [B, None]], format="csr")


@pytest.mark.parametrize("kind", ["beam", "narrow saddle", "wide saddle"])
def test_large_sparse_problems_that_sweeps_cannot_solve(kind):
    rng, n = np.random.default_rng(4), 1200
    if kind == "beam":
        D = 2 * scipy.sparse.eye_array(n) - ref.banded(n, [-1, 1])
        M = D @ D
        z = np.maximum(np.sin(np.linspace(0, 9, n)), 0) ** 4
        q = 1e-8 * (z == 0) - M @ z
    else:
        if kind == "wide saddle":
            M = saddle(rng.random((n, n)) < 2 / n, 60, rng)
        else:
            M = saddle(ref.banded(n // 2, [-1, 1]), n // 2, rng)
        q, z = ref.planted(M, rng)
    solution = jaxlcp.solve(M, q)
    assert solution.method == "InteriorPoint"
    assert ref.residual(M, q, solution.z) < 1e-9 * np.linalg.norm(q) + 1e-13
    assert kind != "beam" or np.abs(solution.z - z).max() < 1e-4


@pytest.mark.defaults
def test_safeguard_takes_over_and_says_so():
    M, q = jaxlcp.gallery.obstacle(20)
    assert not failed(M, q, jaxlcp.RATMMS(theta=4.0)).safeguarded
    rescued = jaxlcp.solve(M, q, jaxlcp.RATMMS(theta=4.0, safeguard=True), atol=1e-8)
    assert rescued.safeguarded and ref.residual(M, q, rescued.z) <= 1e-8
    assert not jaxlcp.solve(M, q, jaxlcp.RATMMS(omega3=0.5, safeguard=True), atol=1e-8).safeguarded


def test_history_spans_all_methods_tried():
    M, q = embedded([[0, 1], [-1, 0]], [-1, 2])
    solution = jaxlcp.solve(M, q, history=True)
    assert solution.method == "Lemke" and len(solution.history) == solution.iterations + 1
    assert solution.history[0] == 1 and solution.history[-1] == solution.residual


@each([*ALL, jaxlcp.RATMMS(beta=0.5, fresh=True, ordering="multicolour", safeguard=True)])
def test_float32_under_strict_promotion(method):
    sparse = jaxlcp.gallery.example1(17)[0].astype(np.float32)
    for M in (np.float32(A), sparse):
        q = np.ones(M.shape[0], np.float32)

        def total(q, lower, M=M):
            return jaxlcp.solve(M, q, method, lower=lower).z.sum()

        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            shapes = jax.eval_shape(jax.value_and_grad(total, (0, 1)), q, q)
        assert {leaf.dtype for leaf in jax.tree.leaves(shapes)} == {q.dtype}


PUBLIC = os.environ.get("JAXLCP_PUBLIC_DATA")


@pytest.mark.published
@pytest.mark.skipif(not PUBLIC, reason="JAXLCP_PUBLIC_DATA names no folder of published problems")
def test_published_problems():
    paths = sorted(Path(PUBLIC).glob("*.npz"))
    assert paths
    for path in paths:
        M, q = jaxlcp.io.read_problem(path)
        if path.stem == "siconos_Pang_isolated_sol_perturbed":
            failed(M, q)
        else:
            assert ref.residual(M, q, jaxlcp.solve(M, q).z) <= 1e-6 * np.linalg.norm(q), path.name
