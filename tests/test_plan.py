"""Each row of the plan's tables, on a problem of its class, and what `explain` says of it."""

import inspect
import re

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxlcp
from jaxlcp import gallery
from jaxlcp._constraints import Constraints
from jaxlcp._linear.host import memory
from jaxlcp._solve import dispatch
from jaxlcp._solve.planning import table, traits

from . import plan_tables
from .counting import counted


class Everywhere(Constraints):
    def project(self, x):
        return x


def dense(n, skew=0.0):
    rng = np.random.default_rng(n)
    G = rng.normal(size=(n, n)) / (4 * n**0.5)
    return dict(A=np.eye(n) + G + G.T + skew * (G - G.T) / 4, q=rng.normal(size=n))


def sparse(make, size):
    return dict(zip(("A", "q", "lower"), make(size), strict=False))


def prepared(problem, method=None):
    return problem | dict(A=jaxlcp.prepare(problem["A"], method))


def products(problem, symmetric):
    n = len(problem["q"])
    return problem | dict(A=jaxlcp.matrix_free(lambda A, v: A @ v, n, problem["A"], symmetric))


def without_hint(problem):
    op = jaxlcp.prepare(problem["A"].astype(bool))
    return problem | dict(A=op.with_values(problem["A"].data))


def warm(problem):
    return problem | dict(z0=np.zeros_like(problem["q"]))


def rubbing(problem):
    return problem | dict(friction=jaxlcp.Coulomb([0.3] * 2))


def named(problem, method, **options):
    return problem | dict(method=method, **options)


def explained(problem, call):
    """Traced, both the values of A and q are."""
    options = {name: x for name, x in problem.items() if name not in ("A", "q")}
    if call == "eager":
        return jaxlcp.explain(problem["A"], problem["q"], **options)
    texts = []
    options["host_callback"] = call == "callback"
    A = problem["A"]
    A = A if isinstance(A, jaxlcp.Operator) else jaxlcp.prepare(A)
    jax.eval_shape(lambda A, q: texts.append(jaxlcp.explain(A, q, **options)), A, problem["q"])
    return texts[0]


def stages_in(text):
    """Their methods, with a star for those on the host."""
    found = re.findall(r"^ +\d+\. +(\w+) +(compiled|on the host|the host)", text, re.MULTILINE)
    names = (name + "*" * (place != "compiled") for name, place in found)
    return " ".join(names).replace("On*", "host")


OBSTACLE, BEAM = sparse(gallery.obstacle, 20), sparse(gallery.beam, 1100)
PLATE, MESH = sparse(gallery.plate, 35), sparse(gallery.obstacle, 75)
PROGRAM, CHAIN = sparse(gallery.linear_program, 300), sparse(gallery.stopping, 300)
FREE_PLATE = PLATE | dict(lower=np.where(np.arange(35**2) % 20, -np.inf, PLATE["lower"]))
SWEEPS = jaxlcp.PSOR(ordering="multicolour")
ON_HOST = "ActiveSet* InteriorPoint* Lemke* LemkeRestarts* ActiveSet*"
NEWTON, PIVOTS = "ActiveSet* InteriorPoint* ActiveSet*", "Lemke* LemkeRestarts*"
RUBBING = "ProximalNewton* PSOR* ProximalNewton*"
COMPILED = "ActiveSet Lemke InteriorPoint LemkeRestarts"

# For each row: problems, how they are called, and the stages that they have to get.
CASES = {
    "friction by products": [
        (rubbing(products(dense(30), False)), "eager", "ProximalNewton*"),
        (rubbing(products(dense(30), False)), "pure", "ProximalNewton"),
    ],
    "dense friction": [
        (rubbing(dense(12)), "eager", RUBBING),
        (rubbing(prepared(dense(12))), "eager", f"ProximalNewton {RUBBING}"),
        (rubbing(OBSTACLE), "pure", "ProximalNewton"),
        (rubbing(dense(12)), "callback", "ProximalNewton host"),
    ],
    "sparse friction": [
        (rubbing(OBSTACLE), "eager", RUBBING),
        (rubbing(MESH), "pure", "PSOR ProximalNewton"),
        (rubbing(OBSTACLE), "callback", "host"),
    ],
    "other constraints": [
        (dense(6) | dict(lower=Everywhere()), "eager", "Extragradient"),
        (dense(6) | dict(lower=Everywhere()), "callback", "Extragradient"),
    ],
    "symmetric products": [
        (products(dense(30), True), "eager", f"ProjectedCG* {ON_HOST}"),
        (products(dense(30), True), "pure", "ProjectedCG"),
    ],
    "products": [
        (products(dense(30, 1), False), "eager", f"NewtonKrylov* Extragradient* {ON_HOST}"),
        (products(dense(1100), False), "eager", "ProjectedCG* NewtonKrylov* Extragradient*"),
        (products(dense(30), False), "pure", "NewtonKrylov Extragradient"),
    ],
    "large and dense": [
        (dense(129), "eager", ON_HOST),
        (dense(1200, 1), "eager", ON_HOST),
        (sparse(gallery.obstacle, 16), "eager", ON_HOST),
        (prepared(dense(400)), "eager", f"{COMPILED} ActiveSet*"),
        (dense(400), "pure", "ActiveSet Lemke InteriorPoint"),
        (dense(1200), "pure", "ActiveSet InteriorPoint Lemke"),
        (dense(129), "callback", "ActiveSet host"),
    ],
    "tiny": [
        (prepared(dense(8)), "eager", "Lemke Lemke InteriorPoint LemkeRestarts ActiveSet*"),
        (dense(64), "pure", "Lemke Lemke"),
        (dense(8), "callback", "Lemke host"),
    ],
    "dense": [
        (dense(24), "eager", "ActiveSet* Lemke* InteriorPoint* LemkeRestarts* ActiveSet*"),
        (dense(128), "eager", ON_HOST),
        (sparse(gallery.obstacle, 11), "eager", ON_HOST),
        (dense(65), "pure", f"Lemke {COMPILED}"),
        (dense(128), "callback", "Lemke ActiveSet host"),
    ],
    "huge and dense": [
        (dense(130), "eager", "ProjectedCG AdaptiveSOR"),
        (dense(130, 1), "callback", "AdaptiveSOR"),
    ],
    "mesh": [
        (MESH, "eager", f"Multigrid* {NEWTON}"),
        (prepared(OBSTACLE, jaxlcp.Multigrid()), "pure", "Multigrid InteriorPoint"),
        (prepared(OBSTACLE, jaxlcp.Multigrid()), "callback", "Multigrid host"),
    ],
    "unknown values": [
        (without_hint(PLATE), "pure", "AdaptiveSOR InteriorPoint"),
        (without_hint(PLATE), "callback", "host"),
    ],
    "easy for sweeps": [
        (OBSTACLE, "eager", f"AdaptiveSOR* {NEWTON} {PIVOTS}"),
        (prepared(MESH), "eager", f"AdaptiveSOR {NEWTON}"),
        (OBSTACLE, "pure", "AdaptiveSOR InteriorPoint"),
        (OBSTACLE, "callback", "AdaptiveSOR host"),
    ],
    "doubtful hint": [(PLATE, "pure", "AdaptiveSOR InteriorPoint")],
    "few bounds": [(FREE_PLATE, "eager", NEWTON)],
    "too large to factorise": [(PLATE, "eager", f"AdaptiveSOR* {NEWTON}")],
    "positive diagonal": [
        (BEAM, "eager", NEWTON),
        (BEAM, "pure", "InteriorPoint"),
        (warm(BEAM), "pure", "ActiveSet ActiveSet InteriorPoint"),
        (PLATE, "callback", "host"),
    ],
    "any other": [
        (PROGRAM, "eager", f"InteriorPoint* {PIVOTS}"),
        (PROGRAM, "pure", "InteriorPoint"),
        (PROGRAM, "callback", "host"),
    ],
    "time step": [
        (warm(prepared(CHAIN)), "eager", f"ActiveSet {NEWTON} {PIVOTS}"),
        (warm(CHAIN), "callback", "ActiveSet host"),
    ],
    "small": [(dense(128), "pure", f"Lemke {COMPILED}")],
    "direct and dense": [
        (named(OBSTACLE, jaxlcp.Lemke()), "eager", "Lemke*"),
        (named(OBSTACLE, jaxlcp.ActiveSet()), "pure", "ActiveSet"),
        (named(dense(8), jaxlcp.ActiveSet()), "callback", "ActiveSet*"),
    ],
    "direct and sparse": [
        (named(OBSTACLE, jaxlcp.ActiveSet()), "eager", "ActiveSet*"),
        (named(BEAM, jaxlcp.InteriorPoint()), "pure", "InteriorPoint*"),
    ],
    "by products": [
        (named(OBSTACLE, jaxlcp.ProjectedCG()), "eager", "ProjectedCG*"),
        (named(OBSTACLE, jaxlcp.ProjectedCG()), "pure", "ProjectedCG"),
    ],
    "a few sweeps": [
        (named(sparse(gallery.example1, 20), SWEEPS, max_iterations=100), "eager", "PSOR*")
    ],
    "iteration": [
        (named(sparse(gallery.example1, 20), SWEEPS, max_iterations=101), "eager", "PSOR"),
        (named(OBSTACLE, jaxlcp.RATMMS(safeguard=True)), "pure", "RATMMS AdaptiveSOR PSOR"),
    ],
}
ROWS = [*table.DEFAULT, *table.SHORTCUTS, *table.NAMED]


@pytest.mark.parametrize("row", [row.name for row in ROWS])
def test_each_row(row, monkeypatch):
    if row == "huge and dense":
        monkeypatch.setattr(traits, "DENSE_LIMIT", 80)
    if row == "too large to factorise":
        monkeypatch.setattr(memory, "fits", lambda _: False)
    for problem, call, expected in CASES[row]:
        text = explained(problem, call)
        assert f'"{row}", since' in " ".join(text.split()) and stages_in(text) == expected, text
        if call == "eager" and expected.split()[0].endswith("*"):  # So it compiles next to nothing.
            solution = jaxlcp.solve(**problem)
            assert solution.converged and f"{solution.method}*" in expected.split()


def test_the_manual_has_the_plans_own_tables():
    text = plan_tables.PAGE.read_text("utf-8")
    assert text == plan_tables.updated(text), "run python -m tests.plan_tables"
    assert explained(sparse(gallery.beam, 2000), "eager").partition("\nDevice")[0] in text


def test_explain_takes_what_solve_takes_and_solves_nothing(monkeypatch):
    parameters = (inspect.signature(f).parameters for f in (jaxlcp.explain, jaxlcp.solve))
    assert next(parameters) == next(parameters)
    runs = counted(monkeypatch, dispatch, "solve_eagerly")
    text = jaxlcp.explain(**OBSTACLE, max_iterations=7, history=True, time_limit=1, progress=True)
    assert not runs and text.count("up to 7 iterations") == 6 and repr(text) == text
    with pytest.raises(ValueError, match="q must be finite"):
        jaxlcp.explain([[1.0]], [np.nan])
    assert "nothing would run" in jaxlcp.explain(np.zeros((0, 0)), np.zeros(0))


def test_explain_follows_the_transformation():
    """A bare `grad` solves eagerly, though its argument is a tracer."""
    texts = []

    def total(q):
        texts.append(jaxlcp.explain(OBSTACLE["A"], q))
        return q.sum()

    q = OBSTACLE["q"]
    jax.grad(total)(q)
    jax.vmap(total)(q[None])
    assert texts[0] == explained(OBSTACLE, "eager") and "Traced" in texts[1]


def test_explain_gives_the_warning_of_a_pure_program():
    program = sparse(gallery.linear_program, 2000)
    assert "host_callback=True" in explained(program, "pure")
    assert "Warning" not in explained(program, "callback") + explained(BEAM, "pure")


def test_explain_says_when_a_gpu_would_be_idle(monkeypatch):
    def note(problem, call="eager"):
        return " ".join(explained(problem, call).partition("Device")[2].split())

    assert not note(OBSTACLE) or jax.default_backend() != "cpu"
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert note(OBSTACLE).startswith(
        "This call stays on the host, and does not use the GPU. A prep"
    )
    assert "stays on the host" in note(prepared(BEAM)) and "jit" in note(prepared(BEAM))
    assert "The compiled stages use the GPU" in note(prepared(OBSTACLE))
    assert "NumPy" in note(OBSTACLE | dict(A=scipy.sparse.linalg.aslinearoperator(OBSTACLE["A"])))
    assert not note(OBSTACLE, "pure")
