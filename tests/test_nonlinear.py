"""`solve_nonlinear`: its answers, its verdicts and its errors."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxlcp
from experiments._nonlinear_peers import Posed, textbook
from experiments.nonlinear import random_runs, usual_runs
from jaxlcp import Status, gallery, solve_nonlinear
from jaxlcp._nonlinear.jacobian import Columns
from jaxlcp._operators import as_operator
from jaxlcp._solve.monitor import Monitor

from .lowering import compiled_programs
from .marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")

FREE = {"lower": -np.inf}
RUNS = usual_runs(20)


def solved(F, z0, dtype=float, **options):
    return solve_nonlinear(lambda z, _: F(z), np.array(z0, dtype, ndmin=1), **options)


def assert_solves(problem):
    solution = solve_nonlinear(**problem)
    assert solution.converged and Posed(**problem).error(solution.z) <= 1e-6


@pytest.mark.parametrize("name", RUNS)
def test_the_gallery_from_hard_starts(name):
    for problem in RUNS[name]:
        assert_solves(problem)


@pytest.mark.slow
def test_the_gallery_from_random_starts_and_at_other_sizes():
    for problem in itertools.chain(*random_runs(5, seed=1).values()):
        assert_solves(problem)


def test_the_oligopoly_has_its_published_outputs():
    solution = solve_nonlinear(**gallery.cournot())
    np.testing.assert_allclose(solution.z, [36.933, 41.818, 43.707, 42.659, 39.179], atol=1e-3)
    np.testing.assert_allclose(solution.z, textbook(Posed(**gallery.cournot())))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("F", "z0", "options", "z"),
    [
        pytest.param(lambda z: jnp.sqrt(z) - 2, 0, {}, 4, id="infinite slope at the start"),
        pytest.param(lambda z: jnp.sqrt(z) + 2, 5, {}, 0, id="infinite slope at the solution"),
        pytest.param(lambda z: jnp.log(z) - 1, -3, FREE, np.e, id="NaN at the start"),
        pytest.param(lambda z: jnp.log(z) + 5, 9, {}, np.exp(-5), id="infinite at the bound"),
        pytest.param(lambda z: -jnp.log1p(-z) - 1, 1 - 2e-7, {}, 1 - 1 / np.e, id="by a pole"),
        pytest.param(lambda z: z**3 - 8, 0, {}, 2, id="flat at the start"),
        pytest.param(lambda z: z**3 - 8, 1e12, {}, 2, id="far"),
        pytest.param(lambda z: z**3, 1, FREE, 0, id="a triple root at 0"),
        pytest.param(lambda z: jnp.sin(z) ** 2, 3, FREE, np.pi, id="a double root"),
        pytest.param(lambda z: jnp.maximum(3 * z - 1, 9 * z - 3), 5, {}, 1 / 3, id="a kink"),
        pytest.param(lambda z: jnp.exp(z) - 1 - 2**-7, 1, {}, np.log1p(2**-7), id="noisy"),
        pytest.param(lambda z: 2 * z - z**3 - 2, 0, FREE, -1.7692924, id="a falling equation"),
        pytest.param(lambda z: z * z - 9, 0, {"lower": 1, "upper": 1}, 1, id="fixed"),
    ],
)
def test_awkward_functions(F, z0, options, z, dtype):
    solution = solved(F, z0, dtype, **options)
    assert solution.converged and solution.z.dtype == dtype
    np.testing.assert_allclose(solution.z, z, 1e-3 if dtype == "float32" else 1e-7)


@pytest.mark.parametrize("dtype", ["float32", slow("float64")])
@pytest.mark.parametrize(
    ("F", "z0", "options"),
    [
        pytest.param(lambda z: 0 * z - 1, 0, {}, id="constant"),
        pytest.param(lambda z: -jnp.exp(-z), 0, {}, id="zero by underflow"),
        pytest.param(lambda z: z - z[::-1] - 1, [0, 0], {}, id="running away"),
        pytest.param(lambda z: z - z[::-1] - 1, [1e20, 1e20], {}, id="its load lost"),
        pytest.param(lambda z: (z - 1e4) ** 2 + 1, 0, FREE, id="near zero beside its terms"),
        pytest.param(lambda z: 1 / (1 - z + 1e-13), 1, FREE | {"upper": 1}, id="at a pole"),
    ],
)
def test_no_solution_is_not_called_converged(F, z0, options, dtype):
    solution = solved(F, z0, dtype, **options, max_iterations=300)
    assert solution.status in (Status.NO_SOLUTION_FOUND, Status.MAX_ITERATIONS)


def test_a_failure_warns_and_returns_the_best_point():
    with pytest.warns(jaxlcp.ConvergenceWarning, match="solve_nonlinear: no solution found"):
        solution = solved(lambda z: z * z + 1, 3, **FREE, history=True)
    assert solution.residual == solution.history.min() == pytest.approx(1, abs=1e-3)


def test_a_function_that_is_never_finite_is_invalid():
    solution = solved(lambda z: jnp.sqrt(-1 - z), 2)
    assert (solution.status, solution.z) == (Status.INVALID_INPUT, 2)


@pytest.mark.parametrize("seed", range(3))
def test_the_answer_does_not_depend_on_the_units_of_any_row_or_entry(seed):
    problem = gallery.cournot()
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-9, 9, (2, 5))
    scaled = solve_nonlinear(
        lambda z, args: rows * problem["F"](z / columns, args), columns, problem["args"]
    )
    assert scaled.converged
    np.testing.assert_allclose(scaled.z / columns, solve_nonlinear(**problem).z, 1e-9)


def test_each_uncoupled_entry_is_solved_to_its_own_size():
    sizes = np.float32([1e-12, 1, 1e12])
    solution = solved(lambda z: (z / sizes) ** 2 - 2, sizes * [50, 1.4, 1.4], "float32")
    np.testing.assert_allclose(solution.z, 2**0.5 * sizes, 1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_prices_with_no_unit(dtype):
    """Two traders each own one good, and spend a third and a half of their wealth on the first."""

    def excess(p):
        return 1 - jnp.stack([p[0] / 3 + p[1] / 2, 2 * p[0] / 3 + p[1] / 2]) / p

    solution = solved(excess, [1, 9], dtype)
    assert solution.converged and solution.z[0] / solution.z[1] == pytest.approx(0.75, 1e-5)


def linear(A, q, lower=0.0):
    if not scipy.sparse.issparse(A):
        return {"F": lambda z, q: A @ z + q, "z0": 0 * q, "args": q, "lower": lower}
    product = BCOO.from_scipy_sparse(A)
    return linear(product, q, lower) | {"sparsity": A}


@pytest.mark.parametrize("far", [0, 1e6])
@pytest.mark.parametrize(
    "problem",
    [gallery.obstacle(30), gallery.beam(300), [x[0] for x in gallery.friction_batch(1)]],
    ids=["obstacle", "beam", "friction"],
)
def test_a_linear_function_takes_at_most_three_steps_to_the_answer_of_solve(problem, far):
    A, q, *lower = problem
    solution = solve_nonlinear(**linear(A, q, *lower) | {"z0": far + 0 * q})
    right = jaxlcp.solve(A, q, lower=lower[0] if lower else 0).z
    assert solution.converged and solution.iterations <= 3
    np.testing.assert_allclose(solution.z, right, atol=1e-7 * abs(right).max())


def test_a_load_that_is_lost_in_rounding_is_not_called_converged():
    A, q, lower = gallery.beam(1000)
    wrong = 0.5 * jaxlcp.solve(A, q, lower=lower).z
    problem = linear(A.astype("float32"), q.astype("float32"), lower)
    assert not solve_nonlinear(**problem | {"z0": np.float32(wrong)}, max_iterations=8).converged


def test_tolerances_limits_and_history():
    problem = gallery.cournot()
    full = solve_nonlinear(**problem, history=True)
    assert full.method == "JosephyNewton" and len(full.history) == full.iterations + 1
    assert full.history[0] == pytest.approx(
        np.linalg.norm(problem["F"](np.ones(5), problem["args"]))
    )
    assert solve_nonlinear(**problem, atol=1e-2).iterations == np.argmax(full.history <= 1e-2)
    assert solve_nonlinear(**problem, rtol=1e-2).iterations < full.iterations
    assert solve_nonlinear(**problem, max_iterations=2).status == Status.MAX_ITERATIONS
    assert solve_nonlinear(**problem | {"z0": full.z}).iterations == 0
    assert solve_nonlinear(**problem, method=jaxlcp.Lemke()).iterations == full.iterations


@pytest.mark.parametrize("tolerance", ["atol", "rtol"])
def test_a_named_tolerance_is_never_relaxed(tolerance):
    problem = gallery.soap_film(8) | {"z0": np.zeros(64, "float32")}
    assert solve_nonlinear(**problem).converged
    assert solve_nonlinear(**problem, **{tolerance: 1e-12}).status == Status.STALLED


def test_a_time_step_below_the_tolerance_of_float32_is_taken():
    moved = solved(lambda z: z * z - np.float32(1 + 2**-21), 1, "float32")
    assert moved.z == np.float32(1 + 2**-22)


def test_the_time_limit_and_the_progress_line(monkeypatch, capsys):
    ticks = itertools.count()
    monkeypatch.setattr(Monitor, "elapsed", property(lambda _: next(ticks)))
    solution = solved(lambda z: 0 * z - 1, 0, time_limit=100, progress=True)
    assert solution.status == Status.TIME_LIMIT and 0 < solution.iterations < 100
    assert "JosephyNewton: 1 iterations" in capsys.readouterr().err


def test_a_pattern_changes_only_the_number_of_products():
    problem = gallery.soap_film(7)
    pattern = problem["sparsity"]
    dense = solve_nonlinear(**problem | {"sparsity": None})
    off_diagonal = pattern - scipy.sparse.eye_array(49)
    for given in off_diagonal, pattern.toarray() > 0, BCOO.from_scipy_sparse(pattern):
        np.testing.assert_allclose(solve_nonlinear(**problem | {"sparsity": given}).z, dense.z)
    columns = Columns.sparse(as_operator(gallery.soap_film(40)["sparsity"])._pattern)
    assert 7 <= columns.count <= 12


def test_a_pattern_that_lacks_an_entry_is_refused():
    problem = gallery.ignition(7)
    pattern = problem["sparsity"].toarray()
    pattern[30, 31] = 0
    with pytest.raises(ValueError, match="sparsity lacks entries: row 30"):
        solve_nonlinear(**problem | {"sparsity": pattern})


def test_args_can_be_any_pytree_and_new_numbers_compile_nothing():
    def run(level):
        args = {"level": [level], "power": 2, "apply": jnp.tanh, "name": "a"}
        return solve_nonlinear(lambda z, a: a["apply"](z ** a["power"] - a["level"][0]), [1], args)

    assert run(1.21).z == pytest.approx(1.1)
    with compiled_programs() as compiled:
        assert run(0.81).z == pytest.approx(0.9)
    assert not compiled


@pytest.mark.defaults
def test_the_precision_follows_the_arrays():
    problem = gallery.cournot()
    assert solve_nonlinear(**problem).z.dtype == np.float64
    narrow = jax.tree.map(np.float32, problem["args"])
    solution = solve_nonlinear(problem["F"], [1] * 5, narrow)
    assert solution.converged and solution.z.dtype == np.float32
    assert solve_nonlinear(lambda z, _: z, []).converged


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"F": np.eye(2)}, TypeError, "F must be a function"),
        ({"F": lambda z, _: z[:1]}, ValueError, r"shape of z, which is \(2,\), not \(1,\)"),
        ({"F": lambda z, _: [z[0], z[1]]}, TypeError, "one array of shape"),
        ({"F": lambda z, _: z.astype("float32")}, TypeError, "float64, not float32"),
        ({"F": lambda z, _: z > 1}, TypeError, "float64, not bool"),
        ({"F": lambda z, _: z * 1j}, TypeError, "not complex"),
        ({"F": lambda z, _: np.exp(z)}, TypeError, "JAX cannot trace F"),
        ({"F": lambda z: z}, TypeError, r"called F\(z, args\)"),
        ({"z0": np.ones((3, 2))}, ValueError, "use jax.vmap"),
        ({"z0": [1, np.nan]}, ValueError, "z0 must be finite"),
        ({"lower": [0, 0, 0]}, ValueError, "lower must be a scalar or have z0's shape"),
        ({"lower": 2, "upper": 1}, ValueError, "upper must not be below lower"),
        ({"sparsity": np.eye(3)}, ValueError, r"sparsity must be a matrix of shape \(2, 2\)"),
    ],
)
def test_malformed_input(changes, error, message):
    with pytest.raises(error, match=message):
        solve_nonlinear(**{"F": lambda z, _: z - 1, "z0": np.ones(2)} | changes)
