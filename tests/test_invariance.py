"""Large entries excuse nothing in other rows, and small time steps add up."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph

import jaxlcp

from . import reference as ref

pytestmark = pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")

N = 300  # Too large to be made dense, so that the default sweeps first.
SWEEP = jaxlcp.PSOR(1.2, ordering="multicolour")
SOLVERS = {
    "host": jaxlcp.solve,
    "compiled": lambda A, q, **options: jaxlcp.solve(jaxlcp.prepare(A), q, SWEEP, **options),
}
ACCURACY = {"f4": 1e-3, "f8": 1e-6}
each_executor = pytest.mark.parametrize("executor", SOLVERS)
each_dtype = pytest.mark.parametrize("dtype", ACCURACY)


def on_a_grid(x):
    """Multiples of 1/64, so that the problems below are exact in float32, shifted or not."""
    return np.round(64 * x) / 64


def trials(count):
    """Problems with known solutions, each with a wrong start, and every other one cut short."""
    rng = np.random.default_rng(0)
    for trial in range(count):
        A = ref.dominant(ref.banded(N, [-19, -1, 1, 2]), rng)
        A.data = on_a_grid(A.data) + (abs(A.data) < 1 / 64) / 32
        z = on_a_grid(np.maximum(rng.normal(size=N), 0))
        start = z * [0, 0.875, 1 + (np.arange(N) == z.argmax()) / 8][trial % 3]
        yield rng, A, (z == 0) - A @ z, z, start, 1 if trial % 2 else None


def with_a_row(A, q, lower, z0, dtype, row):
    """The problem and one more row (a, q, lower, z0), which is not coupled to it."""
    vectors = (np.r_[v, x].astype(dtype) for v, x in zip((q, lower, z0), row[1:], strict=True))
    matrix = scipy.sparse.block_diag([A, [[row[0]]]], format="csr").astype(dtype)
    return {"A": matrix} | dict(zip(("q", "lower", "z0"), vectors, strict=True))


@each_executor
@each_dtype
@pytest.mark.parametrize("kind", ["bound", "load", "stiffness"])
@pytest.mark.slow
def test_uncoupled_rows_excuse_nothing(kind, dtype, executor):
    for rng, A, q, z, start, limit in trials(12):
        big = 2.0 ** rng.integers(10, 60)
        rows = {"bound": (1, 0, big, big), "load": (3, -big, 0, big / 3)}
        row = rows.get(kind, (big, -big, 0, 1))
        problem = with_a_row(A, q, 0 * q, start, dtype, row)
        solution = SOLVERS[executor](**problem, max_iterations=limit)
        assert solution.converged or limit
        assert not solution.converged or abs(solution.z[:N] - z).max() < ACCURACY[dtype]


@each_executor
@each_dtype
@pytest.mark.parametrize("sign", [1, -1])
def test_shifted_unknowns_excuse_only_their_own_rounding(sign, dtype, executor):
    eps, solved = np.finfo(dtype).eps, 0
    for rng, A, q, z, start, limit in trials(18):
        size = 2.0 ** -rng.integers(6, 14) / eps
        shift = sign * size * (np.arange(N) < rng.integers(1, N // 3))
        problem = with_a_row(A, q - A @ shift, shift, start + shift, dtype, (1, 0, 0, 0))
        solution = SOLVERS[executor](**problem, max_iterations=limit)
        error = abs(np.asarray(solution.z, float)[:N] - shift - z)
        solved += bool(solution.converged)
        if solution.converged:  # The rounding of the shifted rows fades with the distance.
            assert error.max() < ACCURACY[dtype] + 100 * eps * size
            assert error[-20:].max() < ACCURACY[dtype] + eps * size / 100
    assert solved >= 6  # Of the nine with no limit. Sweeps may rightly stall on the largest shifts.


@each_executor
@each_dtype
def test_a_load_below_the_rounding_of_its_offset_is_not_ignored(dtype, executor):
    A = 2 * ref.banded(N, [0]) - ref.banded(N, [-1, 1])
    offset, load = 1 / np.finfo(dtype).eps / 64, np.r_[0, np.full(N - 2, -(2.0**-10)), 0]
    q = load - A @ np.full(N, offset)
    solution = SOLVERS[executor](A.astype(dtype), q.astype(dtype), lower=offset)
    error = abs(np.asarray(solution.z, float) - offset - ref.grow_free_set(A, load)).max()
    assert solution.converged == (executor == "host") == (error < 0.1)


@each_dtype
def test_bounds_that_solve_the_problem_but_for_rounding_are_accepted(dtype):
    rng = np.random.default_rng(0)
    G, lower = rng.normal(size=(8, 8)), rng.normal(size=(50, 8)) - 3
    A, push = G @ G.T / 8 + np.eye(8), rng.random((50, 8)) < 0.5
    data = A.astype(dtype), (push - lower @ A).astype(dtype)
    solution = jaxlcp.solve(*data, jaxlcp.PSOR(), lower=lower)
    assert np.all(solution.converged)
    np.testing.assert_allclose(solution.z, lower, atol=ACCURACY[dtype] / 10)


@pytest.mark.parametrize("method", [None, jaxlcp.PSOR(), jaxlcp.InteriorPoint()], ids=repr)
def test_a_dense_matrix_with_one_huge_row(method):
    A = [[2, -1, 0], [-1, 2, 0], [0, 0, 1]]
    for q, lower in ((0, 1e16), (-1e16, 0)):
        solution = jaxlcp.solve(A, [-1e-3, -1e-3, q], method, lower=[0, 0, lower])
        assert solution.converged
        np.testing.assert_allclose(solution.z, [1e-3, 1e-3, 1e16], 1e-7)


def test_an_unloaded_or_infeasible_part_is_not_hidden_by_a_huge_one():
    start = jaxlcp.solve(np.eye(3), [0, 0, -1e16], jaxlcp.PSOR(0.5), z0=[1, 1, 1e16])
    assert start.converged and start.z.tolist() == [0, 0, 1e16]
    assert not jaxlcp.solve([[1, -1, 0], [-1, 1, 0], [0, 0, 1]], [-1, -1, -1e16]).converged


@pytest.mark.slow
def test_a_stiff_inclusion_beside_a_huge_row():
    A, q, _ = jaxlcp.gallery.inclusion(20, 1e11)
    exact = ref.grow_free_set(A, q)
    for row in ((1, -1e12, 0, 0), (1, 0, 1e12, 0)):
        solution = jaxlcp.solve(**with_a_row(A, q, 0 * q, 0 * q, "f8", row))
        assert solution.converged and abs(solution.z[:-1] - exact).max() < 1e-7 * exact.max()


def test_components_are_found_alike_on_the_host_and_compiled():
    rng = np.random.default_rng(1)
    chain = rng.permutation(40)
    graphs = [rng.random((40, 40)) < density for density in (0, 0.01, 0.03, 0.1, 1)]
    for graph in [*graphs, ref.dense(ref.banded(40, [1]))[chain][:, chain]]:
        labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        stored = jaxlcp.prepare(scipy.sparse.csr_array(np.ones((40, 40))), jaxlcp.Lemke())
        dense = jaxlcp.prepare(1.0 * graph, jaxlcp.Lemke())
        for op, host in ((dense, True), (dense, False), (stored.with_values(graph.ravel()), True)):
            found = op._component_labels(host)
            found = np.zeros(40) if found is None else np.asarray(found)
            assert np.array_equal(found[:, None] == found, labels[:, None] == labels)


def put(volatility, rate, offset):
    """A time step of a put with strike 100, in float32: the matrix and the payoff."""
    S = np.arange(401.0)
    down = (volatility * S) ** 2 / 2000
    up = down + rate * S / 1000
    diagonals = [-down[1:], 1 + rate / 1000 + down + up, -up[:-1]]
    A = scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")
    return A.astype("f4"), np.float32(np.maximum(100 - S, 0) + offset)


def exact_steps(A, V, lower, steps):
    """By projected Jacobi in float64, which gains a digit a sweep here, rounded after each step."""
    A, diagonal = A.astype(float), A.diagonal()
    for _ in range(steps):
        z = V.astype(float)
        for _ in range(12):
            z = np.maximum(lower, z - (A @ z - V) / diagonal)
        V = z.astype("f4")
    return V


PUTS = [(0.01, 0.05, 0, True), (0.01, 0, 0, False), (0.02, 0, 10, True)]


@pytest.mark.defaults
@pytest.mark.parametrize("method", [None, SWEEP], ids=["default", "sweep"])
@pytest.mark.slow
def test_float32_time_steps_in_a_scan_neither_freeze_nor_drift(method):
    @jax.jit
    def run(op, V, lower):
        def step(V, _):
            solution = jaxlcp.solve(op, -V, method, lower=lower, z0=V)
            return solution.z, solution.converged

        return jax.lax.scan(step, V, length=1000)

    for volatility, rate, offset, american in PUTS:
        A, payoff = put(volatility, rate, offset)
        V, converged = run(jaxlcp.prepare(A), payoff, american * payoff)
        expected = exact_steps(A, payoff, american * payoff, 1000)[100] - offset
        assert converged.all() and V[100] - offset == pytest.approx(expected, 3e-3)


@pytest.mark.parametrize(("volatility", "rate", "offset", "american"), PUTS)
def test_float32_time_steps_on_the_host_do_not_freeze(volatility, rate, offset, american):
    A, V = put(volatility, rate, offset)
    lower = american * V
    V = exact_steps(A, V, lower, 950)
    change = exact_steps(A, V, lower, 50)[100] - (start := V[100])
    for _ in range(50):
        V = np.asarray(jaxlcp.solve(A, -V, lower=lower, z0=V).z)
    assert V[100] - start == pytest.approx(change, 1e-2)


@each_executor
@each_dtype
def test_a_start_that_is_the_solution_is_kept(dtype, executor):
    _, A, q, z, *_ = next(trials(1))
    solution = SOLVERS[executor](**with_a_row(A, q, 0 * q, z, dtype, (1, -1, 0, 1)))
    assert solution.converged and solution.iterations == 0
