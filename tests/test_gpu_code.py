"""The code that a GPU gets, run on whatever device there is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlcp
from experiments._platforms import code_for
from experiments.accelerator import __main__ as command
from experiments.accelerator.programs import PROGRAMS
from experiments.accelerator.waits import with_waits
from jaxlcp import gallery
from jaxlcp._solve.executors import sliced
from jaxlcp._solve.planning import platforms
from jaxlcp._support.gathering import gathered

from . import reference as ref
from .marks import slow
from .process import run_python

pytestmark = pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")

COLOURED = jaxlcp.PSOR(1.5, ordering="multicolour")
AROUND = 25  # The waits of a solve's set-up and verdict, however long it runs.


@pytest.fixture(autouse=True, scope="module")
def _for_a_gpu():
    with code_for("gpu"):
        yield


def test_the_papers_count_of_sweeps_is_exact():
    A, q = gallery.example1(30, mu=1.5)
    method = jaxlcp.RATMMS(theta=1.7, omega3=0.5, omega1=0.8)
    solution = jaxlcp.solve(A, q, method, atol=1e-5, history=True)
    residuals = [
        ref.residual(A, q, z) for z in ref.modulus("RATMMS", A, q, 30, 1.7, omega3=0.5, omega1=0.8)
    ]
    assert solution.iterations == 30 and residuals[-1] <= 1e-5 < residuals[-2]
    np.testing.assert_allclose(solution.history[1:31], residuals, 1e-6)


@pytest.mark.parametrize("method", [jaxlcp.PSOR(1.2), jaxlcp.ProjectedCG()], ids=["SOR", "CG"])
def test_each_member_stops_at_its_own_step(method):
    (A,), _ = gallery.definite_batch(1, 20)
    qs = np.random.default_rng(0).normal(size=(6, 20)) * 10.0 ** np.arange(-3, 3)[:, None]
    found = jaxlcp.solve(A, qs, method, atol=1e-5, max_iterations=11)
    for q, z, steps in zip(qs, found.z, map(int, found.iterations), strict=True):
        if isinstance(method, jaxlcp.PSOR):
            points = list(ref.psor(A, q, steps, 1.2))
        else:
            points = [ref.projected_cg(A, q, k, 0 * q, np.inf + q) for k in (steps - 1, steps)]
        # A review puts an entry on its bound if it is about to arrive there.
        np.testing.assert_allclose(z[z > 0], points[-1][z > 0], atol=1e-9 * abs(q).max())
        assert ref.residual(A, q, points[-2]) > 1e-5
        assert steps == 11 or ref.residual(A, q, z) <= 1e-5
    assert found.iterations.min() < 8 and found.iterations.max() == 11


@pytest.mark.parametrize(
    "batch", [gallery.friction_batch(6), slow(gallery.definite_batch(3, 90))], ids=["ties", "none"]
)
def test_lemke_takes_the_pivots_of_the_host(batch):
    found = jax.jit(jax.vmap(lambda A, q: jaxlcp.solve(A, q, jaxlcp.Lemke())))(*batch)
    on_host = [jaxlcp.solve(A, q, jaxlcp.Lemke()) for A, q in zip(*batch, strict=True)]
    assert found.converged.all()
    assert found.iterations.tolist() == [solution.iterations for solution in on_host]


def pivots(n):
    (A,), (q,) = gallery.definite_batch(1, n)
    return A, q - 3


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (gallery.obstacle(40), COLOURED),
        slow(gallery.obstacle(80), jaxlcp.ProjectedCG()),
        slow(pivots(128), None),
        slow(pivots(300), jaxlcp.Lemke()),
    ],
    ids=["sweeps", "conjugate gradients", "the default's pivots", "Lemke's pivots"],
)
def test_a_run_waits_at_most_once_in_four_steps(problem, method):
    A, q = problem
    op = jaxlcp.prepare(A, method)
    solution, waits = with_waits(lambda q: jaxlcp.solve(op, q, method), q)
    assert solution.converged and solution.iterations > 4 * AROUND
    assert 0 < waits <= AROUND + solution.iterations / 4


@pytest.mark.parametrize("hard", [[], [5], [0, 1, 2, 3, 4, 11], range(12)], ids=str)
def test_only_groups_with_a_member_in_need_are_computed(hard):
    seen = []

    def compute(shared, x):
        jax.debug.callback(seen.append, x)
        return shared * x

    def branch(needed, x):
        return gathered(needed, compute, (10.0, x), -x, lambda members: members // 3)

    x, needed = np.arange(12.0), np.isin(np.arange(12), hard)
    np.testing.assert_array_equal(jax.vmap(branch)(needed, x), np.where(needed, 10 * x, -x))
    jax.effects_barrier()
    fullest = needed.reshape(jax.device_count(), -1).mean(axis=1).max()
    assert len(seen) == 4 * np.ceil(3 * fullest)
    twice = jax.vmap(jax.vmap(branch))(np.stack([needed, ~needed]), np.stack([x, x]))
    np.testing.assert_array_equal(twice, np.where([needed, ~needed], 10 * x, -x))


@pytest.mark.parametrize("how", ["eager", "jit", slow("sharded"), slow("explicit mesh")])
def test_hard_members_get_the_later_stages_and_the_others_keep_their_answers(how, monkeypatch):
    monkeypatch.setattr(platforms, "_FULL_KERNEL", 1)
    A = np.array([[-1.0, 2], [2, -1]])  # Lemke's path ends on a ray, unless q ≥ 0.
    q = np.random.default_rng(0).uniform(1, 2, (16, 2))
    q[[3, 4, 5, 14]] *= -1
    sizes = []
    run = sliced.run_slice
    monkeypatch.setattr(sliced, "run_slice", lambda *a: sizes.append(a[1].data.members) or run(*a))
    solve = jax.jit(jax.vmap(lambda q: jaxlcp.solve(A, q)))
    if how in ("eager", "jit"):
        found = jaxlcp.solve(A, q) if how == "eager" else solve(q)
    else:
        kind = jax.sharding.AxisType.Auto if how == "sharded" else jax.sharding.AxisType.Explicit
        if how != "sharded" and jax.__version_info__ < (0, 10, 2):
            pytest.skip("explicit axes need JAX 0.10.2")
        with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("batch",), (kind,))):
            found = jax.device_get(solve(jax.device_put(q, jax.P("batch"))))
    assert found.converged.all()
    np.testing.assert_allclose(found.z, np.where(q < 0, -q @ np.linalg.inv(A), 0), atol=1e-9)
    assert how != "eager" or (sizes[0] == 16 and set(sizes[1:]) == {2})


def test_explain_names_the_platform():
    A, q = gallery.obstacle(20)
    assert "compiled for a GPU" in jaxlcp.explain(jaxlcp.prepare(A), q)
    assert "compiled for a GPU" not in jaxlcp.explain(A, q)


@pytest.mark.slow
def test_a_solve_on_the_host_starts_no_device():
    run_python("""
import jax, jaxlcp
jax.config.update("jax_platforms", "absent")
assert jaxlcp.solve(*jaxlcp.gallery.obstacle(20)).converged
""")


def test_an_unknown_platform_is_refused(monkeypatch):
    monkeypatch.setenv("JAXLCP_PLATFORM", "cuda")
    with pytest.raises(ValueError, match='JAXLCP_PLATFORM must be "cpu" or "gpu"'):
        jaxlcp.solve(jaxlcp.prepare([[1.0]]), [-1.0])


def run_command(monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", ["accelerator", "--quick", *arguments])
    command.main()


@pytest.mark.parametrize("name", [slow(name) for name in PROGRAMS])
def test_the_command_times_and_checks_each_program(name, monkeypatch, tmp_path, capsys):
    run_command(monkeypatch, "--only", name, "--output", str(saved := tmp_path / "times.json"))
    assert name in capsys.readouterr().out and '"right": true' in saved.read_text()


@pytest.mark.slow
def test_the_command_needs_no_sparse_solver(tmp_path):
    saved = tmp_path / "times.json"
    run = run_python(f"""
import runpy, sys
sys.modules.update(qdldl=None, rslab=None, pyamg=None)
for name in "cycles", "band":
    sys.argv[1:] = "--quick", "--only", name, "--output", {str(saved)!r}
    runpy.run_module("experiments.accelerator", run_name="__main__")
""")
    assert '"cycles" is left out' in run.stdout and '"right": true' in saved.read_text()


def test_the_command_fails_on_a_wrong_answer(monkeypatch, empty_folder):
    program = PROGRAMS["paper sweeps"](True, 0)
    spoilt = program._replace(function=lambda q: (jnp.zeros_like(q), 1))
    monkeypatch.setitem(PROGRAMS, "paper sweeps", lambda *_: spoilt)
    with pytest.raises(SystemExit, match="Wrong answers from: paper sweeps"):
        run_command(monkeypatch, "--only", "paper")
