"""The pure traced default: what it solves, what it holds, and what it makes of prepared values."""

import os
import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxlcp
from jaxlcp import gallery
from jaxlcp._solve.stopping import criterion, verdict

from . import reference as ref
from .process import run_python

N, K = 12, 16
BATCH = jax.jit(jax.vmap(jaxlcp.solve))


def family(kind, rng):
    G, J = rng.normal(size=(N, N)), rng.normal(size=(N, N // 2))
    side = np.arange(N) % 2
    A = {
        "singular": J @ J.T,
        "masses": J * 10 ** rng.uniform(-3, 3, N // 2) @ J.T,
        "skew": G - G.T,
        "triangular": np.tril(G, -1) + np.eye(N),
        "uncoupled": (G @ G.T + np.eye(N)) * (side[:, None] == side),
    }[kind]
    q, _ = ref.planted(A, rng, degenerate=0.3)
    return A, q * (np.where(side, 1e12, 1e-3) if kind == "uncoupled" else 1)


@pytest.mark.parametrize(("dtype", "accuracy"), [("f8", 1e-8), ("f4", 1e-4)])
@pytest.mark.parametrize("kind", ["singular", "masses", "skew", "triangular", "uncoupled"])
@pytest.mark.slow
def test_small_dense_problems_that_a_first_path_leaves(kind, dtype, accuracy):
    rng = np.random.default_rng(0)
    As, qs = (np.array(x, dtype) for x in zip(*(family(kind, rng) for _ in range(K)), strict=True))
    found = BATCH(As, qs)
    assert found.converged.all()
    z = np.asarray(found.z, float)
    residual = abs(np.minimum(z, np.einsum("kij,kj->ki", As, z) + qs))
    for side in (slice(0, N, 2), slice(1, N, 2)):
        assert np.all(residual[:, side].max(axis=1) <= accuracy * abs(qs[:, side]).max(axis=1))


def test_the_program_can_be_exported_and_holds_each_piece_once(monkeypatch):
    traced = []
    for owner in (criterion.Anchor, verdict.Audit):
        of = owner.of
        monkeypatch.setattr(owner, "of", lambda *x, of=of: traced.append(of.__qualname__) or of(*x))
    A, q = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]), np.array([-1.0, 2, 1])
    exported = jax.export.export(jax.jit(lambda A, q: jaxlcp.solve(A, q).z))(A, q)
    # For the shortcut, and for all the stages.
    assert sorted(traced) == ["Anchor.of", "Anchor.of", "Audit.of", "Audit.of"]
    assert exported.mlir_module().count("custom_call @lapack_dgetrf") == 1
    np.testing.assert_allclose(exported.call(A, q), [2, 1, 0])


ONE_DEVICE = """
import jax, numpy as np, jaxlcp
easy, skew, infeasible = [[2, 1], [1, 2]], [[0, 1], [-1, 0]], [[1, -1], [-1, 1]]
As, qs = np.float32([skew, easy, infeasible]), np.float32([[-1, 0.5], [-2, 1]])
found = jax.jit(jax.vmap(jax.vmap(jaxlcp.solve, (0, None)), (None, 0)))(As, qs)
assert found.status.tolist() == [[0, 0, jaxlcp.Status.INFEASIBLE]] * 2
np.testing.assert_allclose(found.z[:, :2], [[[0.5, 1], [0.5, 0]], [[1, 2], [1, 0]]], atol=1e-6)
"""


@pytest.mark.slow
def test_on_one_device_the_hard_members_of_a_batch_take_turns():
    run_python(ONE_DEVICE)


@pytest.mark.slow
def test_prepared_values_choose_the_methods():
    A, q, lower = gallery.beam(300)
    op = jaxlcp.prepare(A)
    known = jax.jit(lambda q: jaxlcp.solve(op, q, lower=lower))(q)
    hinted = jax.jit(lambda v: jaxlcp.solve(op.with_values(v), q, lower=lower))(op.values)
    assert hinted.converged and hinted.method == "InteriorPoint"
    assert abs(hinted.iterations - known.iterations) <= 2  # No sweeps came first.


@pytest.mark.parametrize("offsets", [[-1, 1], [-40, -1, 1, 23]], ids=["narrow", "wide"])
@pytest.mark.slow
def test_placeholders_do_no_harm(offsets):
    rng = np.random.default_rng(0)
    A = ref.dominant(ref.banded(400, offsets), rng)
    op = jaxlcp.prepare(scipy.sparse.csr_array((rng.normal(size=A.nnz), A.indices, A.indptr)))
    solve = jax.jit(lambda v, q: jaxlcp.solve(op.with_values(v), q))
    for rows in (np.ones(400), 10 ** rng.uniform(-3, 3, 400)):
        q, z = ref.planted(A, rng)
        found = solve(A.data * np.repeat(rows, np.diff(A.indptr)), rows * q)
        assert found.converged
        np.testing.assert_allclose(found.z, z, atol=1e-6)


def test_operators_of_one_pattern_have_one_structure():
    A, _ = gallery.obstacle(20)
    one, other = jaxlcp.prepare(A), pickle.loads(pickle.dumps(jaxlcp.prepare(abs(A).sign())))
    total = jax.tree.map(np.add, one, other)
    np.testing.assert_array_equal(total.values, A.data + 1)


def warnings_of(problem, transform, **options):
    A, q, lower = problem
    op = jaxlcp.prepare(A)

    def total(values):
        return jaxlcp.solve(op.with_values(values), q, lower=lower, **options).z.sum()

    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.eval_shape(transform(total), op.values)
    return [w for w in caught if "host_callback=True" in str(w.message)]


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: jax.grad(jax.jit(f))])
def test_a_matrix_that_needs_the_host_warns_once(transform):
    (warning,) = warnings_of(gallery.linear_program(2000), transform)
    assert warning.category is RuntimeWarning and warning.filename == __file__


def test_there_is_no_warning_without_a_cause():
    assert not warnings_of(gallery.linear_program(2000), jax.jit, host_callback=True)
    assert not warnings_of(gallery.beam(2000), jax.jit)
    assert not warnings_of(gallery.heston(30), jax.jit)


def test_a_failure_names_the_remedy():
    A, q = np.eye(N), np.ones(N)
    A[:2, :2], q[:2] = [[0, 1], [0, 1]], [-1, 0]  # It is feasible, and has no solution.
    assert "host_callback=True" in BATCH(np.stack([A] * K), np.stack([q] * K)).message


PUBLIC = os.environ.get("JAXLCP_PUBLIC_DATA")


@pytest.mark.published
@pytest.mark.skipif(not PUBLIC, reason="JAXLCP_PUBLIC_DATA names no folder of published problems")
def test_published_problems_under_jit():
    solve, solved = jax.jit(jaxlcp.solve), 0
    for path in sorted(Path(PUBLIC).glob("*.npz")):
        M, q = jaxlcp.io.read_problem(path)
        size = next(size for size in (9, 44, 152, 509) if size >= len(q))  # Four programs for all.
        M, q = (
            scipy.linalg.block_diag(ref.dense(M), np.eye(size - len(q))),
            np.r_[q, np.zeros(size - len(q))],
        )
        with jax.enable_x64(True):  # CI runs this with JAX's defaults, where jit rounds to float32.
            found = jax.device_get(solve(M, q))
        assert bool(found.converged) == (path.stem != "siconos_Pang_isolated_sol_perturbed")
        solved += ref.residual(M, q, found.z) <= 1e-6 * np.linalg.norm(q)
    assert solved == 38


def test_an_export_for_cuda_gets_cyclic_reduction_and_a_cpu_does_not():
    A, q, lower = gallery.beam(2000)
    op = jaxlcp.prepare(A)
    solve = jax.jit(lambda q: jaxlcp.solve(op, q, lower=lower).z)
    cpu, cuda = (
        jax.export.export(solve, platforms=[name])(q).mlir_module() for name in ("cpu", "cuda")
    )
    assert "getrf" in cuda and "getrf" not in cpu
