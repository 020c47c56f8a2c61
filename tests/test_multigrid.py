import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxlcp
from jaxlcp import Multigrid, gallery
from jaxlcp._linear import ProductLayout
from jaxlcp._solve.data import Data, Settings
from jaxlcp._solve.derivative import free_block
from jaxlcp._solve.planning import conditions, traits
from jaxlcp._solve.planning.case import PURE, Case
from jaxlcp._solve.planning.linear import linear_plan

from . import reference as ref
from .lowering import assert_lowers_for_cuda

A, QS = gallery.obstacle_family(18, 4)
OP = jaxlcp.prepare(A, Multigrid())


@pytest.mark.parametrize(
    "problem", [gallery.obstacle(75), gallery.obstacle(300), gallery.mesh_obstacle(6000)]
)
def test_the_default_takes_few_cycles_at_any_size(problem):
    solution = jaxlcp.solve(*problem, rtol=1e-8)
    assert solution.method == "Multigrid" and solution.iterations <= 10
    assert ref.residual(*problem, solution.z) < 1e-7 * np.linalg.norm(problem[1])


@pytest.mark.defaults
def test_cold_warm_and_trivial_starts():
    cold = jaxlcp.solve(OP, QS[0], Multigrid(), z0=None)
    np.testing.assert_allclose(cold.z, ref.grow_free_set(A, QS[0]), atol=1e-7)
    warm = jaxlcp.solve(OP, 1.0001 * QS[0], Multigrid(), z0=cold.z)
    assert 0 < warm.iterations < cold.iterations <= 10
    assert not np.any(jaxlcp.solve(OP, abs(QS[0]), Multigrid()).z)


def test_box_bounds_with_the_papers_sweep_as_smoother():
    rng = np.random.default_rng(0)
    lower, upper = np.where(rng.random(324) < 0.1, -np.inf, 0), np.full(324, 0.8)
    method = Multigrid(jaxlcp.RATMMS(omega2=1.0, ordering="multicolour"))
    solution = jaxlcp.solve(OP, QS[0], method, lower=lower, upper=upper)
    assert solution.iterations <= 25 and np.sum(solution.z == 0.8) > 5
    assert ref.residual(A, QS[0], solution.z, lower, upper) < 1e-8 * np.linalg.norm(QS[0])


def test_unroll_runs_the_same_cycles():
    with pytest.warns(jaxlcp.ConvergenceWarning):
        two = jaxlcp.solve(OP, QS[0], Multigrid(), max_iterations=2)
    np.testing.assert_allclose(jaxlcp.unroll(OP, QS[0], Multigrid(), 2).z, two.z, atol=1e-12)


@pytest.mark.slow
def test_traced_values_batches_and_the_adjoint():
    def total(scale, q):
        return jaxlcp.solve(OP.with_values(scale * OP.values), q, Multigrid()).z.sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1))))
    values, (by_scale, by_q) = both(np.array([1.0, 1e6]), QS[:2])
    z = ref.grow_free_set(A, QS[1])
    expected = scipy.sparse.linalg.spsolve(A[z > 0][:, z > 0].tocsc(), np.ones(np.sum(z > 0)))
    np.testing.assert_allclose([1e6 * values[1], -1e12 * by_scale[1]], z.sum(), 1e-6)
    np.testing.assert_allclose(-1e6 * by_q[1, z > 0], expected, 1e-6)


def test_it_lowers_for_cuda():
    assert_lowers_for_cuda(jax.grad(lambda q: jaxlcp.solve(OP, q, Multigrid()).z.sum()), QS[0])


@pytest.mark.slow
def test_what_it_does_not_suit():
    with pytest.raises(ValueError, match="diagonal"):
        jaxlcp.solve(*gallery.linear_program(20)[:2], Multigrid())
    with pytest.raises(TypeError, match="prepare"):
        jax.jit(lambda op: jaxlcp.solve(op, QS[0], Multigrid()))(jaxlcp.prepare(A))
    with pytest.raises(TypeError, match="smoother"):
        Multigrid(jaxlcp.Lemke())
    with pytest.raises(ValueError, match="array"):
        Multigrid(before=np.ones(3))
    beam, q, lower = gallery.beam(300)
    op = jaxlcp.prepare(beam, Multigrid())
    with pytest.warns(jaxlcp.ConvergenceWarning):
        jaxlcp.solve(op, q, Multigrid(), lower=lower)
    assert jaxlcp.solve(op, q, lower=lower).method in ("ActiveSet", "InteriorPoint")


@pytest.mark.slow
def test_weights_tuned_small_serve_a_larger_grid(tmp_path):
    tuned = jaxlcp.tune(OP, QS[0], Multigrid(), steps=40, rounds=1)
    jaxlcp.io.save_method(tmp_path / "cycle.json", tuned.method)
    method = jaxlcp.io.load_method(tmp_path / "cycle.json")
    assert method == tuned.method
    larger = gallery.obstacle(30)
    plain, better = (jaxlcp.solve(*larger, m, rtol=1e-12) for m in (Multigrid(), method))
    assert better.iterations < plain.iterations


def with_boundary_rows(m, unit):
    """A Laplacian times `unit`, with rows of the identity that set sloping boundary values."""
    x = np.linspace(0, 1, m)
    X, Y = (v.ravel() for v in np.meshgrid(x, x))
    edge = np.minimum(X * (1 - X), Y * (1 - Y)) == 0
    line = 2 * ref.banded(m, [0]) - ref.banded(m, [-1, 1])
    A = scipy.sparse.diags_array(unit * ~edge) @ scipy.sparse.kronsum(line, line)
    q = np.where(edge, -X / 10, unit / m**2)
    return (
        A + scipy.sparse.diags_array(1.0 * edge),
        q,
        0.3 - 4 * (X - 0.5) ** 2 - 4 * (Y - 0.5) ** 2,
    )


def with_a_drift(A, q, lower):
    upwind = ref.banded(len(q), [0]) - ref.banded(len(q), [-1])
    return A + A.diagonal().min() / 10 * upwind, q, lower


def rows_scaled(factors, A, q, lower):
    return scipy.sparse.diags_array(factors) @ A, factors * q, lower


DIFFUSIONS = {
    "boundary rows": with_boundary_rows(75, 1.0),
    "jumps": gallery.composite(80, 1e4),
    "drift": gallery.stopping_2d(75),
    "jumps and drift": with_a_drift(*gallery.composite(80, 1e4)),
}


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_the_default_takes_few_cycles_however_the_rows_are_scaled(name):
    problem = A, q, lower = DIFFUSIONS[name]
    exact = jaxlcp.solve(A, q, jaxlcp.InteriorPoint(), lower=lower).z
    scattered = 10 ** np.random.default_rng(0).uniform(-3, 3, len(q))
    lone = np.diff(scipy.sparse.csr_array(A).indptr) == 1
    halves = np.where(np.arange(len(q)) < len(q) / 2, 100.0, 1)
    for factors in (1 + 0 * q, 1 / A.diagonal(), scattered, halves, np.where(lone, 1, 75.0**2)):
        B, p, _ = rows_scaled(factors, *problem)
        solution = jaxlcp.solve(B, p, lower=lower, rtol=1e-8)
        assert solution.method == "Multigrid" and solution.iterations <= 20
        np.testing.assert_allclose(solution.z, exact, 0, 1e-5 * abs(exact).max())


def test_scaled_rows_compiled_and_in_the_adjoint():
    rng = np.random.default_rng(0)
    B, q, lower = rows_scaled(10 ** rng.uniform(-3, 3, 576), *with_boundary_rows(24, 24.0**2))
    op, weights = jaxlcp.prepare(B, Multigrid()), rng.normal(size=576)
    solution = jaxlcp.solve(op, q, Multigrid(), lower=lower)
    assert solution.iterations <= 12
    free = np.asarray(solution.z) > lower
    expected = np.zeros(576)
    expected[free] = np.linalg.solve(ref.dense(B)[np.ix_(free, free)].T, weights[free])

    # Only the stage that is preconditioned by cycles runs, with no fallback behind it.
    whole = linear_plan(Case.of(op, Data(q), Settings(Multigrid()), PURE))
    inverse = free_block._PlannedInverse.of(
        op, whole._replace(stages=whole.stages[:1]), np.dtype(float)
    )
    problem, _ = Data(0 * weights).arranged(ProductLayout().compiled(op, np.dtype(float)))
    found = inverse.solvers(problem, 1.0 * free, 1.0 - free, True)[2](weights * free)
    np.testing.assert_allclose(found * B.diagonal(), expected * B.diagonal(), atol=1e-5)


@pytest.mark.slow
def test_traced_values_borrow_the_levels_of_the_prepared_ones(monkeypatch):
    for name in ("_COMPILED_MESH", "_HINTED_MESH"):
        monkeypatch.setattr(conditions, name, 0)
    monkeypatch.setattr(traits, "MESH", 0)
    B, q = gallery.obstacle(20)
    op = jaxlcp.prepare(B)
    solve = jax.jit(lambda values: jaxlcp.solve(op.with_values(values), q))
    typical = solve(3 * op.values)
    assert typical.converged and typical.method == "Multigrid"
    np.testing.assert_allclose(3 * typical.z, ref.grow_free_set(B, q), atol=1e-6)

    # A matrix that these levels misjudge is left to the sweeps.
    rows = scipy.sparse.diags_array(np.exp(4 * np.random.default_rng(0).normal(size=400)))
    other = scipy.sparse.csr_array(rows @ B).sorted_indices()
    found = solve(other.data)
    assert found.converged and found.method == "AdaptiveSOR"
    np.testing.assert_allclose(found.z, ref.grow_free_set(other, q), 1e-5, 1e-7 * found.z.max())
