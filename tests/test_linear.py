"""Each linear solver against a dense solve, and the choice among them."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

import jaxlcp
from jaxlcp._linear import band, choose, condensed, dense, fill, iterative, memory, sparse
from jaxlcp._linear.host import HostSystem
from jaxlcp._operators import Components

from . import reference as ref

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
    yield dense.Dense(matrix.toarray(), scale)
    yield band.Band(pattern, matrix.data, found.is_symmetric)
    yield iterative.Iterative(matrix, scale, signs)
    yield sparse.Checked(sparse.SparseLU(pattern, matrix.data), pattern, matrix, scale)
    assert (signs is None) == (name in ("general", "tridiagonal"))
    if signs is not None:
        yield sparse.Checked(sparse.SparseLDL(pattern, matrix.data, signs), pattern, matrix, scale)
    if name in ("general", "symmetric"):
        yield condensed.Condensed.attempt(pattern, matrix.data, BOUNDED, matrix.diagonal())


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


@pytest.mark.parametrize(
    "A",
    [
        jaxlcp.gallery.obstacle(60)[0],
        scipy.sparse.kronsum(jaxlcp.gallery.obstacle(14)[0], ref.banded(14, [-1, 1])),
        jaxlcp.gallery.quadratic_program(1000)[0],
        ref.arrow(3000),
    ],
    ids=["plane", "solid", "program", "arrow"],
)
def test_the_estimate_of_fill_is_within_a_small_factor(A):
    A = abs(A) + abs(A.T)
    A = jaxlcp.prepare(A + 2 * A.sum() * ref.banded(A.shape[0], [0]), jaxlcp.ActiveSet())
    n = A.shape[0]
    factors = sparse.SparseLU(A._pattern, A.values).decompose(np.ones(n, bool), np.zeros(n))
    assert 1 / 4 < fill.estimate_fill(A._pattern).entries / factors.L.nnz < 4


def test_a_factorisation_that_would_not_fit_is_not_started(monkeypatch):
    rng, n = np.random.default_rng(2), 3000
    A = ref.dominant(scipy.sparse.random_array((n, n), density=8 / n, rng=rng), rng)
    q, z = ref.planted(A, rng)
    monkeypatch.setattr(memory, "available", lambda: 6e6)
    op = jaxlcp.prepare(A, jaxlcp.ActiveSet())
    assert isinstance(op._derive(choose).general, iterative.Iterative)
    for method in (jaxlcp.ActiveSet(), jaxlcp.InteriorPoint()):
        np.testing.assert_allclose(jaxlcp.solve(op, q, method).z, z, atol=1e-7)


def test_a_prepared_operator_is_analysed_once(monkeypatch):
    A, q, _ = jaxlcp.gallery.quadratic_program(1200)
    made, solver = [], sparse.qdldl.Solver
    monkeypatch.setattr(sparse.qdldl, "Solver", lambda *a, **k: made.append(1) or solver(*a, **k))
    op = jaxlcp.prepare(A)
    steps = sum(int(jaxlcp.solve(op, scale * q).iterations) for scale in (1, 2))
    assert steps > 20 and len(made) == 1
