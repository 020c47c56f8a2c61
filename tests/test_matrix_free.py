"""Operators that have only a product: their solves, their errors and their derivatives."""

import pickle

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxlcp
from jaxlcp import Status, gallery, matrix_free, solve
from jaxlcp._operators.matrix_free.probing import examine
from jaxlcp._solve.executors import pace
from jaxlcp._solve.monitor import Monitor

from . import reference as ref
from .lowering import assert_lowers_for_cuda, compiled_programs
from .test_own_method import HeavyBall

M = 34  # Too many unknowns for a failed iteration to be rescued by forming the entries.
N = M * M
A, Q = gallery.obstacle(M)
Z = np.asarray(solve(A, Q).z)
quietly = pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")


def stencil(stiffness, v):
    u = jnp.pad(v.reshape(M, M), 1)
    neighbours = u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]
    return stiffness * (4 * v - neighbours.ravel())


def times(matrix, v):
    return matrix @ v


def scattered(matrix, **options):
    def product(values, v):
        return jax.ops.segment_sum(values["data"] * v[values["columns"]], values["rows"], len(v))

    entries = scipy.sparse.coo_array(matrix)
    values = {"data": entries.data, "rows": entries.row, "columns": entries.col}
    return matrix_free(product, matrix.shape[0], values, **options)


OP = matrix_free(stencil, N, 1.0, symmetric=True)


def assert_near(z, expected, tolerance=1e-6):
    assert np.abs(np.asarray(z) - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.defaults
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("jit", [False, True])
def test_a_stencil_agrees_with_its_matrix(dtype, jit):
    solution = (jax.jit(solve) if jit else solve)(OP, Q.astype(dtype))
    narrow = dtype == np.float32 or (jit and not jax.config.jax_enable_x64)
    assert solution.converged and solution.z.dtype == (np.float32 if narrow else np.float64)
    assert_near(solution.z, Z, 1e-4 if narrow else 1e-6)
    assert_near(solution.w, A @ np.asarray(solution.z, float) + Q, 1e-4 if narrow else 1e-13)


def test_a_rough_surface_agrees_with_its_matrix():
    op, q = gallery.rough_surface(36, depth=0.5)
    units = np.eye(36**2).reshape(-1, 36, 36)
    matrix = np.fft.irfft2(op.values * np.fft.rfft2(units)).reshape(36**2, -1)
    solution = solve(op, q)
    assert solution.method == "ProjectedCG" and 0.1 < np.mean(solution.z > 0) < 0.9
    exact = solve(matrix, q, jaxlcp.ActiveSet()).z
    assert_near(solution.z, exact)
    np.testing.assert_array_equal(solution.z > 0, exact > 0)  # So the area of contact is right.


@pytest.mark.parametrize("kind", ["symmetric", "M-matrix", "monotone"])
@pytest.mark.slow
def test_any_bounds_in_a_batch_agree_with_enumeration(kind):
    rng, problems = np.random.default_rng(0), []
    for _ in range(12):
        G = rng.normal(size=(6, 6))
        matrix = {
            "symmetric": G @ G.T + 0.1 * np.eye(6),
            "M-matrix": np.diag(1.1 * abs(G).sum(axis=1)) - abs(G),
            "monotone": G - G.T + 0.05 * np.eye(6),
        }[kind]
        problems.append((matrix, rng.normal(size=6), *ref.mixed_bounds(6, rng)))

    def run(matrix, q, lower, upper):
        op = matrix_free(times, 6, matrix, symmetric=kind == "symmetric")
        return solve(op, q, lower=lower, upper=upper)

    solutions = jax.jit(jax.vmap(run))(*map(np.stack, zip(*problems, strict=True)))
    assert solutions.converged.all()
    for z, problem in zip(solutions.z, problems, strict=True):
        assert_near(z, ref.enumerate_solution(*problem))


@pytest.mark.parametrize("name, size", [("stopping_2d", 36), ("heston", 24), ("stopping", 1100)])
def test_nonsymmetric_problems(name, size):
    matrix, q, lower = getattr(gallery, name)(size)
    solution = solve(scattered(matrix), q, lower=lower)
    assert solution.method == "NewtonKrylov"
    assert_near(solution.z, solve(matrix, q, lower=lower).z)


def test_a_linear_program_is_left_to_the_extragradient_method():
    matrix, q, lower = gallery.linear_program(40)
    solution = jax.jit(lambda op: solve(op, q, lower=lower))(scattered(matrix))
    assert solution.converged and solution.method == "Extragradient"
    assert ref.residual(matrix, q, solution.z, lower) < 1e-7 * np.linalg.norm(q)


def test_a_small_problem_that_iterations_fail_on_gets_its_entries():
    with pytest.warns(jaxlcp.ConvergenceWarning):
        solution = solve(aslinearoperator(np.array([[1.0, -1], [-1, 1]])), [-1, -1])
    assert solution.status == Status.INFEASIBLE and (solution.certificate > 0).all()
    matrix, q, lower = gallery.beam(400)
    solution = solve(scattered(matrix, symmetric=True), q, lower=lower)
    assert_near(solution.z, solve(matrix, q, lower=lower).z, 1e-5)


@quietly
def test_an_infeasible_problem_is_not_converged():
    ring = matrix_free(lambda _, v: 2 * v - jnp.roll(v, 1) - jnp.roll(v, -1), N, None, True)
    solution = solve(ring, -1 + np.sin(np.arange(N)))
    assert solution.status == Status.NO_SOLUTION_FOUND and np.isfinite(solution.z).all()


@pytest.mark.parametrize("a, b", [(1e-150, 1e-10), (1e120, 1e-20), (1.0, 1e150)])
def test_units_do_not_matter(a, b):
    assert_near(solve(OP.with_values(a), b * Q).z * a / b, Z)


def test_no_row_is_too_small_to_matter():
    rows = 10 ** np.random.default_rng(0).uniform(-8, 8, N)
    assert_near(solve(matrix_free(stencil, N, rows), rows * Q).z, Z)


@quietly
@pytest.mark.parametrize("contrast, dtype", [(1e6, np.float64), (1e12, np.float64), (1e6, "f4")])
@pytest.mark.slow
def test_a_stiff_inclusion_is_right_or_not_converged(contrast, dtype):
    matrix, q, _ = gallery.inclusion(M, contrast)
    solution = solve(scattered(matrix.astype(dtype), symmetric=True), q.astype(dtype))
    assert solution.converged == (contrast * np.finfo(dtype).eps < 1e-9)
    if solution.converged:
        assert_near(solution.z, solve(matrix, q).z, 1e-5)


def test_a_diagonal_helps_and_a_wrong_one_does_no_harm():
    sizes = 10 ** np.random.default_rng(0).uniform(-1, 1, N)

    def run(diagonal):
        op = matrix_free(lambda d, v: stencil(d, d * v), N, np.ones(N), True, diagonal)
        solution = solve(op.with_values(sizes), sizes * Q)
        assert_near(sizes * solution.z, Z)
        return solution.iterations

    assert 3 * run(lambda d: 4 * d**2) < min(run(None), run(-1.0), run(1e9))


def test_a_warm_start_a_limit_and_a_history():
    cold = solve(OP, Q, history=True)
    assert len(cold.history) == cold.iterations + 1 and cold.history[-1] == cold.residual
    assert solve(OP, Q, z0=cold.z).iterations == 0
    assert solve(OP, Q * (1 + 1e-5), z0=cold.z).iterations < 0.7 * cold.iterations
    with pytest.warns(jaxlcp.ConvergenceWarning):
        short = solve(OP, Q, max_iterations=5)
    assert (short.status, short.iterations) == (Status.MAX_ITERATIONS, 5)
    assert short.residual == pytest.approx(ref.residual(A, Q, short.z))


@quietly
@pytest.mark.parametrize("op, q", [(OP, Q), (aslinearoperator(A), Q), (OP, np.stack([Q, Q]))])
def test_a_time_limit_and_progress(op, q, monkeypatch, capsys):
    def report_and_expire(monitor, *arguments, report=Monitor.report, **options):
        report(monitor, *arguments, **options)
        monitor.time_limit = 0

    monkeypatch.setattr(pace, "_RATE", 1.0)  # It pauses after each step.
    monkeypatch.setattr(Monitor, "report", report_and_expire)
    solution = solve(op, q, time_limit=1e6, progress=True)
    assert np.all(solution.status == Status.TIME_LIMIT) and np.all(solution.iterations > 0)
    assert "ProjectedCG: " in capsys.readouterr().err
    z, residual = np.atleast_2d(solution.z)[0], np.ravel(solution.residual)[0]
    assert residual == pytest.approx(ref.residual(A, Q, z))


def test_new_values_and_an_equal_function_compile_nothing():
    def run(stiffness):
        op = matrix_free(lambda _, v: stencil(stiffness, v), N, None, symmetric=True)
        return solve(op, Q).z

    run(np.ones(N)), solve(OP, Q)
    with compiled_programs() as names:
        halves = run(np.full(N, 2.0)), solve(OP.with_values(2.0), Q).z
    assert names == []
    for z in halves:
        assert_near(z, Z / 2)


def test_a_new_operator_sees_what_its_function_reads_now():
    settings = {}

    def product(_, v):
        return stencil(settings["stiffness"], v)

    for settings["stiffness"] in (1.0, 4.0):
        assert_near(solve(matrix_free(product, N, ()), Q).z, Z / settings["stiffness"])


def test_values_are_copied_checked_and_pickled():
    given = np.ones(N)
    op = matrix_free(stencil, N, given)
    given *= 2
    assert_near(solve(pickle.loads(pickle.dumps(jaxlcp.prepare(op))), Q).z, Z)
    assert (op.shape, op.dtype) == ((N, N), np.float64)
    for wrong in (np.ones(3), [given], None):
        with pytest.raises(ValueError, match="structure and shapes"):
            op.with_values(wrong)


@pytest.mark.parametrize("symmetric", [True, False])
def test_under_jaxs_strictest_settings(symmetric):
    op = matrix_free(stencil, N, np.float32(1), symmetric)
    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        assert_near(jax.jit(solve)(op, Q.astype(np.float32)).z, Z, 1e-4)


def test_no_unknowns_and_a_zero_matrix():
    assert solve(matrix_free(lambda _, v: v, 0, None), []).converged
    zero = matrix_free(lambda _, v: 0 * v, 3, None, symmetric=True)
    assert solve(zero, [1, -1, 0], upper=2).z.tolist() == [0, 2, 0]


FAULTS = {
    "a constant term": (lambda _, v: stencil(1, v) + 1e-6, "not linear"),
    "a weak cube": (lambda _, v: stencil(1, v) + 1e-9 * v**3, "not linear"),
    "a distant clip": (lambda _, v: stencil(1, jnp.clip(v, -1e3, 1e3)), "not linear"),
    "one absolute value": (lambda _, v: stencil(1, v).at[7].add(abs(v[7])), "not linear"),
    "an overflow": (lambda _, v: stencil(1, v) + jnp.expm1(v), "not linear"),
    "a NaN": (lambda _, v: stencil(1, v).at[5].mul(jnp.nan), "NaN"),
    "one asymmetric entry": (lambda _, v: stencil(1, v).at[7].add(1e-3 * v[9]), "symmetric"),
    "asymmetry beside a stiff row": (
        lambda _, v: (stencil(1, v) + jnp.roll(v, 1)).at[0].add(1e12 * v[0]),
        "symmetric",
    ),
}


@pytest.mark.parametrize("product, cause", FAULTS.values(), ids=FAULTS)
def test_a_fault_of_the_product_is_named(product, cause):
    with pytest.raises(ValueError, match=cause):
        solve(matrix_free(product, N, None, symmetric=True), Q)


def test_a_traced_fault_is_a_status_of_its_own_member():
    def product(values, v):
        return stencil(1, v) + values[0] * v**2 + values[1] * jnp.roll(v, 1)

    values = np.array([[0, 0], [0.1, 0], [0, 0.1], [np.nan, 0]])
    solutions = jax.vmap(lambda x: solve(matrix_free(product, N, x, symmetric=True), Q))(values)
    assert solutions.status.tolist() == [Status.CONVERGED] + [Status.INVALID_INPUT] * 3
    assert_near(solutions.z[0], Z)


@pytest.mark.parametrize(
    "product, error, cause",
    [
        (lambda _, v: v[1:], ValueError, r"shape \(3,\)"),
        (lambda _, v: v[:, None], ValueError, r"shape \(4, 1\)"),
        (lambda _, v: (v, v), TypeError, "one array"),
        (lambda _, v: None, TypeError, "one array"),
        (lambda _, v: v.astype(np.float32), TypeError, "float32"),
        (lambda _, v: v.astype(int), TypeError, "int"),
        (lambda _, v: jnp.fft.ifft(jnp.fft.fft(v)), TypeError, "real part"),
        (lambda _, v: np.cumsum(np.asarray(v)), TypeError, "LinearOperator"),
    ],
)
@pytest.mark.parametrize("run", [solve, jax.jit(solve)], ids=["eager", "jit"])
def test_a_product_of_the_wrong_type(product, error, cause, run):
    with pytest.raises(error, match=cause):
        run(matrix_free(product, 4, None), np.ones(4))


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: matrix_free(A, N, None), "function"),
        (lambda: matrix_free(stencil, 4.0, None), "integer"),
        (lambda: matrix_free(stencil, -1, None), "negative"),
        (lambda: matrix_free(stencil, N, A), "pytree of arrays"),
        (lambda: matrix_free(stencil, N, 1, "yes"), "True or False"),
        (lambda: matrix_free(stencil, N, 1, diagonal=[1, 2]), "diagonal"),
        (lambda: matrix_free(stencil, N, 1, diagonal=np.nan), "finite"),
        (lambda: solve(lambda v: v, Q), "matrix_free"),
        (lambda: solve(OP, Q[1:]), "shape"),
        (lambda: solve(OP, Q, HeavyBall()), "diagonal"),
        (lambda: solve(OP, Q, jaxlcp.PSOR()), "entries"),
        (lambda: solve(OP, Q, jaxlcp.ActiveSet()), "entries"),
        (lambda: solve(aslinearoperator(A), Q, jaxlcp.Lemke()), "entries"),
        (lambda: jaxlcp.prepare(OP, jaxlcp.Multigrid()), "entries"),
        (lambda: jaxlcp.unroll(OP, Q, jaxlcp.RATMMS(), 3), "entries"),
        (lambda: jaxlcp.tune(OP, Q), "entries"),
        (lambda: jaxlcp.tune([OP, A], Q, HeavyBall()), "one product"),
        (lambda: jaxlcp.certify(OP), "entries"),
        (lambda: solve(aslinearoperator(A[1:]), Q), "square"),
        (lambda: solve(aslinearoperator(1j * A), Q), "complex"),
        (lambda: solve(LinearOperator((N, N), np.abs), Q), "not linear"),
        (lambda: solve(LinearOperator((N, N), np.fft.fft, dtype=float), Q), "real part"),
        (lambda: solve(LinearOperator((N, N), np.diff, dtype=float), Q), "shape"),
    ],
)
def test_a_wrong_call(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.defaults
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_linear_operator_runs_on_the_host(dtype):
    buffer, matrix = np.empty(N, dtype), A.astype(dtype)

    def matvec(v):
        buffer[:] = matrix @ v
        v[:] = np.nan
        return buffer

    op = LinearOperator((N, N), matvec, dtype=dtype)
    with compiled_programs() as names:
        solution = solve(op, np.stack([Q, 2 * Q]).astype(dtype))
    assert names == [] and solution.z.dtype == dtype and set(solution.method) == {"ProjectedCG"}
    assert_near(solution.z, np.stack([Z, 2 * Z]), 1e-4)


@pytest.mark.slow
def test_a_linear_operator_under_transformations():
    matrix, q, _ = gallery.stopping_2d(8)

    def gradients(op):
        loss = jax.grad(lambda q: (solve(op, q).z ** 2).sum())
        return jax.jit(jax.vmap(loss))(np.stack([q, q - 0.1]))

    assert_near(gradients(aslinearoperator(matrix)), gradients(matrix))
    with pytest.raises(TypeError, match="rmatvec"):
        gradients(LinearOperator(matrix.shape, matrix.dot))
    gradient = jax.grad(lambda q: solve(LinearOperator(A.shape, A.dot), q).z @ Q)(Q)
    assert_near(gradient, Z)  # It is symmetric, and so needs none.


@pytest.mark.slow
@pytest.mark.parametrize("symmetric", [True, False])
def test_derivatives_agree_with_those_of_the_matrix(symmetric):
    rng, n = np.random.default_rng(1), 20
    G, (lower, upper) = rng.normal(size=(n, n)) / n**0.5, ref.mixed_bounds(n, rng)
    given = {"G": G, "shift": 0.3}, rng.normal(size=n), lower, upper
    change = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), given)

    def product(values, v):
        def add(total, row):
            return total + row * (row @ v), None

        G = values["G"][values["order"]]
        skew = 0 if symmetric else G @ v - v @ G
        return jax.lax.scan(add, jnp.exp(values["shift"]) * v, G)[0] + skew

    def run(free, values, q, lower, upper):
        values = values | {"order": jnp.arange(n)[::-1]}
        matrix = jax.jacfwd(product, 1)(values, q)
        op = matrix_free(product, n, values, symmetric) if free else matrix
        solution = solve(op, q, lower=lower, upper=upper)
        return jnp.concatenate([solution.z, solution.w])

    @jax.jit(static_argnums=0)
    def both_modes(free):
        value, linear = jax.linearize(lambda *x: run(free, *x), *given)
        return linear(*change), jax.linear_transpose(linear, *given)(jnp.cos(value))

    jax.tree.map(assert_near, both_modes(True), both_modes(False))


@pytest.mark.slow
@pytest.mark.defaults
def test_a_product_may_close_over_what_is_transformed():
    def volume(stiffness):
        op = matrix_free(lambda _, v: stencil(stiffness, v), N, None, symmetric=True)
        return solve(op, Q).z.sum()

    assert jax.grad(volume)(2.0) == pytest.approx(-Z.sum() / 4, 1e-3)
    second = jax.jit(jax.vmap(jax.hessian(volume)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(second, [2 * Z.sum(), Z.sum() / 4], 1e-3)


@pytest.mark.slow
def test_time_steps_in_a_scan():
    def path(op):
        def step(u, _):
            return solve(op, -u, lower=Z, z0=u).z, None

        return jax.lax.scan(step, Z, length=5)[0]

    heat = matrix_free(lambda k, v: v + stencil(k, v), N, 3.0, symmetric=True)
    expected = Z
    for _ in range(5):
        expected = solve(scipy.sparse.eye_array(N) + 3 * A, -expected, lower=Z).z
    assert_near(path(heat), expected)


def test_a_lineax_operator_with_functions_in_it():

    def run(stiffness):
        given = lineax.FunctionLinearOperator(lambda v: stencil(stiffness, v), jnp.asarray(Q))
        return solve(matrix_free(lambda L, v: L.mv(v), given.in_size(), given, True), Q).z

    assert_near(run(2.0), Z / 2)
    assert_near(jax.jit(run)(2.0), Z / 2)


@pytest.mark.slow
def test_a_method_of_ones_own_is_tuned():
    matrix, q = gallery.obstacle(8)
    op = scattered(matrix, diagonal=4.0)
    expected = jaxlcp.unroll(matrix, q, HeavyBall(), 5).z
    assert_near(jaxlcp.unroll(op, q, HeavyBall(), 5).z, expected, 1e-13)
    tuned = jaxlcp.tune(op, q, HeavyBall(), atol=1e-6, steps=30, rounds=1)
    assert tuned.after.converged and tuned.after.iterations < 0.8 * tuned.before.iterations

    family = [op.with_values(op.values | {"data": k * op.values["data"]}) for k in (0.7, 0.8, 1)]
    short = jaxlcp.tune(family, q, HeavyBall(), budget=8, steps=10, rounds=1)
    assert all(short.residuals[1] < short.residuals[0])


def test_the_estimated_norms_are_near_the_true_ones():
    share = examine(OP._cast(Q.dtype)).scale / abs(A).sum(axis=1)
    assert 0.5 < np.median(share) < 1.2 and share.min() > 0.1 and share.max() <= 1.5


@pytest.mark.slow
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_solve_and_its_gradient_lower_for_cuda(symmetric):
    op = matrix_free(stencil, N, 1.0, symmetric)
    assert_lowers_for_cuda(jax.grad(lambda op: solve(op, Q).z.sum()), op)


@pytest.mark.parametrize("closed_over", [False, True])
def test_a_random_key_is_a_value_like_any_other(closed_over):
    key = jax.random.key(0)

    def product(values, v):
        return (values[0] + jax.random.uniform(key if closed_over else values[1], (3,), "f4")) * v

    def total(c, given):
        op = jaxlcp.matrix_free(product, 3, (c, given), symmetric=True)
        return jaxlcp.solve(op, -np.ones(3, "f4")).z.sum()

    diagonal, one = 1 + jax.random.uniform(key, (3,), "f4"), np.float32(1)
    np.testing.assert_allclose(total(one, key), (1 / diagonal).sum(), rtol=1e-5)
    slope = jax.jit(jax.grad(total))(one, key)
    np.testing.assert_allclose(slope, -(diagonal**-2).sum(), rtol=1e-5)


def test_a_product_keeps_all_its_bits_on_a_gpu():
    def total(M, q):
        op = jaxlcp.matrix_free(lambda M, v: (M @ v.reshape(4, 4)).ravel(), 16, M, symmetric=True)
        return jaxlcp.solve(op, q).z.sum()

    export = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])
    module = export(np.eye(4, dtype="f4"), -np.ones(16, "f4")).mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert any("4x4" in line for line in products) and all("HIGHEST" in line for line in products)
