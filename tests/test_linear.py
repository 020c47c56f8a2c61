"""Each linear solver against a dense solve, and the choice among them."""

from fractions import Fraction

import numpy as np
import pytest
import qdldl
import rslab
import scipy.sparse

import jaxlcp
from jaxlcp import gallery
from jaxlcp._linear import choose
from jaxlcp._linear.amg.preconditioned import Preconditioned
from jaxlcp._linear.host import memory, supernodal
from jaxlcp._linear.host.band import Band
from jaxlcp._linear.host.checked import Checked
from jaxlcp._linear.host.condensed import Condensed
from jaxlcp._linear.host.dense import Dense
from jaxlcp._linear.host.iterative import Iterative
from jaxlcp._linear.host.simplicial import Simplicial
from jaxlcp._linear.host.superlu import SuperLU
from jaxlcp._linear.host.supernodal import Analysis, Supernodal
from jaxlcp._linear.host.systems import HostSystem
from jaxlcp._operators import Components

from . import reference as ref
from .counting import counted
from .process import run_python

N = 150
RNG = np.random.default_rng(0)
GENERAL = ref.dominant(ref.banded(N, [-9, -1, 1, 4]), RNG)
G = GENERAL[:50, :100]
MATRICES = {
    "general": GENERAL,
    "symmetric": GENERAL @ GENERAL.T,
    "tridiagonal": ref.dominant(ref.banded(N, [-1, 1]), RNG),
    "program": scipy.sparse.block_array([[ref.banded(100, [0]), -G.T], [G, None]]),
    "indefinite": ref.banded(N, [-1, 1]) + 1e-14 * ref.banded(N, [0]),
}
BOUNDED = np.arange(N) % 10 == 0


def factorisers(name):
    found = choose(jaxlcp.prepare(MATRICES[name], jaxlcp.ActiveSet()))
    pattern, matrix, scale, signs = found.pattern, found.matrix, found.scale, found.signs
    assert (signs is None) == (name in ("general", "tridiagonal"))
    yield Dense(matrix.toarray(), scale)
    yield Band(pattern, matrix.data)
    yield Iterative(matrix, scale, signs)
    yield (pivoting := SuperLU(matrix, scale, 0))
    fixed = [
        Supernodal(Analysis(pattern, signs is not None, ordering), matrix.data, signs)
        for ordering in ("amd", "metis")
    ]
    if name in ("general", "symmetric"):
        yield from fixed
        yield Condensed.attempt(fixed[0], matrix, BOUNDED)
        yield Preconditioned(matrix, scale, np.zeros(N), name == "symmetric")
    if signs is not None:
        fixed.append(Simplicial(pattern, matrix.data, signs, 0))
    for inner in fixed:
        yield Checked(inner, None if name == "program" else pivoting, matrix, scale)


@pytest.mark.parametrize("name", MATRICES)
def test_each_solves_on_the_free_rows(name):
    A, rng = ref.dense(MATRICES[name]), np.random.default_rng(1)
    questions = [(np.ones(N, bool), np.zeros(N))]
    if name != "indefinite":
        questions.append((~BOUNDED | (rng.random(N) < 0.5), BOUNDED * rng.random(N)))
    for factoriser in factorisers(name):
        solvers = [factoriser.factor(*question) for question in questions]  # All alive at once.
        for solve, (free, shift) in zip(solvers, questions, strict=True):
            b, x = rng.normal(size=N), np.zeros(N)
            x[free] = np.linalg.solve((A + np.diag(shift))[np.ix_(free, free)], b[free])
            np.testing.assert_allclose(solve(b), x, atol=1e-5, err_msg=type(factoriser).__name__)


def test_the_residual_has_more_bits_than_float64():
    rng = np.random.default_rng(0)
    A, z = 1e11 * rng.normal(size=(20, 20)), rng.normal(size=20)
    q = -A @ z  # What is left of Az + q is only the rounding of this product.
    rational = np.vectorize(Fraction)
    exact = (rational(A) @ rational(z) + rational(q)).astype(float)
    found = HostSystem.dense(jaxlcp.prepare(A)).affine(z, q, Components())
    assert abs(found - exact).max() < 1e-4 * abs(exact).max()


def test_factors_that_are_wrong_give_way_to_pivoting_or_else_to_nan():
    A, b = scipy.sparse.csr_array(GENERAL), np.ones(N)
    scale, free = abs(A).sum(axis=1), np.ones(N, bool)
    wrong = Dense(np.diag(np.linspace(-1, 1, N)), scale)
    x = Checked(wrong, SuperLU(A, scale, 0), A, scale).factor(free, 0 * b)(b)
    np.testing.assert_allclose(A @ x, b)
    assert np.isnan(Checked(wrong, None, A, scale).factor(free, 0 * b)(b)).all()


def test_a_singular_pile_takes_one_factorisation_a_step(monkeypatch):
    A, q, _ = gallery.pile_3d(10)
    pivoted, factorised = (counted(monkeypatch, kind, "factor") for kind in (SuperLU, Supernodal))
    solution = jaxlcp.solve(A, q)
    assert ref.residual(A, q, solution.z) < 1e-9 * np.linalg.norm(q)
    assert not pivoted and solution.iterations <= len(factorised) < 45


def test_a_solid_is_dissected():
    A = jaxlcp.prepare(gallery.cantilever_3d(8)[0], jaxlcp.ActiveSet())
    orders = supernodal.by_best_order, supernodal.by_minimum_degree
    best, quick = (A._pattern.derive(order, True) for order in orders)
    assert best.fill < 0.9 * quick.fill and choose(A)._offer.analysis is best


def test_a_factorisation_that_would_not_fit_is_not_started(monkeypatch):
    rng, n = np.random.default_rng(2), 3000
    A = ref.dominant(scipy.sparse.random_array((n, n), density=8 / n, rng=rng), rng)
    q, z = ref.planted(A, rng)
    monkeypatch.setattr(memory, "available", lambda: 6e6)
    factorised = counted(monkeypatch, Checked, "factor")
    for method in (jaxlcp.ActiveSet(), jaxlcp.InteriorPoint()):
        np.testing.assert_allclose(jaxlcp.solve(A, q, method).z, z, atol=1e-7)
    assert not factorised


@pytest.mark.parametrize(
    ("problem", "library", "analysis"),
    [(gallery.beam(1200), qdldl, "Solver"), (gallery.pile(45), rslab, "analyze")],
    ids=["simplicial", "supernodal"],
)
def test_a_prepared_operator_is_analysed_once(monkeypatch, problem, library, analysis):
    (A, q, lower), analysed = problem, counted(monkeypatch, library, analysis)
    op = jaxlcp.prepare(A)
    steps = sum(int(jaxlcp.solve(op, scale * q, lower=lower).iterations) for scale in (1, 2))
    assert steps > 20 and len(analysed) == 1


def test_bounded_rows_are_condensed_once_that_would_have_paid(monkeypatch):
    A, q, lower = gallery.cantilever(70)
    z, condensed = jaxlcp.solve(A, q, lower=lower).z, counted(monkeypatch, Condensed, "attempt")
    op = jaxlcp.prepare(A)
    for k in range(1, 5):
        load = (1 + k / 100) * q
        found = jaxlcp.solve(op, load, lower=lower, z0=z)
        assert found.converged and (k > 1 or not condensed)
    assert len(condensed) == 1
    assert ref.residual(A, load, found.z, lower) < 1e-8 * np.linalg.norm(load)


@pytest.mark.slow
def test_solves_need_neither_rslab_nor_pyamg():
    run_python("""
import sys
sys.modules["rslab"] = sys.modules["pyamg"] = None
import pytest, jaxlcp
from jaxlcp import gallery
for A, q, lower in gallery.plate(40), gallery.linear_program(900), gallery.stopping_2d(80):
    assert jaxlcp.solve(A, q, lower=lower).converged
with pytest.raises(ImportError, match="pip install pyamg"):
    jaxlcp.solve(A, q, jaxlcp.Multigrid())
""")
