"""Families whose members differ in pattern and size."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxlcp
from jaxlcp import PSOR, RATMMS, Multigrid, gallery

from . import reference as ref
from .lowering import compiled_programs

COLOURED = PSOR(ordering="multicolour")
QUICK = {"steps": 15, "rounds": 1}


def arrow(n):
    A = 3 * np.eye(n)
    A[-1, :-1], A[:-1, -1], A[-1, -1] = -1, -0.5, 2 * n
    return A


def varied():
    """Two colours and three, a chain, no links at all, a long row, and a dense array."""
    rng = np.random.default_rng(0)
    matrices = [
        gallery.obstacle(5)[0],
        3 * ref.banded(17, [0]) - ref.banded(17, [-1, 1]),
        4 * ref.banded(12, [0]) - ref.banded(12, [-2, -1, 1]),
        scipy.sparse.eye_array(3),
        scipy.sparse.csr_array(arrow(30)),
        arrow(4),
    ]
    return matrices, [rng.normal(-0.5, 1, A.shape[0]) for A in matrices]


class Steepest(jaxlcp.Method):
    """It takes sums over all rows, and counts its steps."""

    share: float = jaxlcp.Method.parameter(0.3, "positive")

    def start(self, problem, z):
        return jnp.int32(0)

    def step(self, problem, z, w, k):
        d = z - problem.project(z - w / problem.diagonal)
        length = d @ w / (d @ (problem.affine(d) - problem.q) + 1e-30)
        return z - self.share * jnp.minimum(length, 2) * d * (k + 1) / (k + 2), k + 1


@pytest.mark.parametrize("start", [COLOURED, RATMMS(), Steepest()], ids=lambda m: type(m).__name__)
@pytest.mark.slow
def test_each_member_gets_the_sweeps_that_it_would_get_alone(start):
    matrices, qs = varied()
    upper, z0 = [np.inf, 0.4, None, 1, 0.3 + abs(qs[4]), 2], [abs(q) for q in qs]
    with compiled_programs() as names:
        tuned = jaxlcp.tune(matrices, qs, start, budget=4, upper=upper, z0=z0, lower=-0.1, **QUICK)
    assert names.count("step") == names.count("sweep_each") == 1 and names.count("run_slice") <= 2
    assert tuned.after.z.shape == (6, 30)
    for i in 0, 2, 4:
        options = {"upper": upper[i], "z0": z0[i], "lower": -0.1}
        found = jaxlcp.unroll(matrices[i], qs[i], tuned.method, 4, **options)
        assert tuned.residuals[1][i] == pytest.approx(float(found.residual), rel=1e-6, abs=1e-14)
    for A, q, high, z in zip(matrices, qs, upper, np.asarray(tuned.before.z), strict=True):
        z, padding = np.split(z, [len(q)])
        np.testing.assert_allclose(z, np.clip(z - A @ z - q, -0.1, high), atol=1e-6)
        assert not padding.any()


def test_more_colours_than_are_unrolled():
    rng = np.random.default_rng(0)
    matrices = [scipy.sparse.csr_array(np.eye(n) + rng.random((n, n)) / 9) for n in (18, 5, 20)]
    qs = [rng.normal(size=A.shape[0]) for A in matrices]
    tuned = jaxlcp.tune(matrices, qs, PSOR(0.5, ordering="multicolour"), budget=3, **QUICK)
    for A, q, found in zip(matrices, qs, tuned.residuals[1], strict=True):
        *_, z = ref.psor(A, q, 3, tuned.method.omega)
        assert tuned.method.omega > 0.5 and found == pytest.approx(ref.residual(A, q, z))


@pytest.mark.defaults
@pytest.mark.parametrize(
    "start",
    [
        COLOURED,
        pytest.param(None, marks=pytest.mark.slow),
        pytest.param(Multigrid(RATMMS(omega3=0.5)), marks=pytest.mark.slow),
    ],
    ids=["sweep", "none", "cycle"],
)
def test_convergent_runs_are_those_of_the_members(start):
    problems = [[x.astype("f4") for x in gallery.obstacle(m)] for m in (17, 19, 18, 20)]
    with compiled_programs() as names:
        tuned = jaxlcp.tune(*zip(*problems, strict=True), start, atol=1e-3, holdout=0, **QUICK)
    assert names.count("step") == 1 and names.count("run_slice") < len(problems)
    assert tuned.after.iterations.sum() < tuned.before.iterations.sum() + isinstance(
        start, Multigrid
    )
    alone = jaxlcp.solve(*problems[0], tuned.method, atol=1e-3)
    assert abs(alone.iterations - tuned.after.iterations[0]) <= 1 and tuned.after.z.dtype == "f4"
    assert ref.residual(*problems[0], tuned.after.z[0, : 17**2]) <= 1.01e-3


def test_a_tolerance_of_jax_s_is_widened_to_the_members_precision():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        tuned = jaxlcp.tune(*varied(), atol=jnp.float32(1e-9), time_limit=0)
    assert tuned.after.z.dtype == np.float64 and tuned.after.residual.max() <= 1e-9


@pytest.mark.slow
def test_cycles_within_a_budget():
    matrices, qs = zip(*(gallery.obstacle(m) for m in (12, 20, 15)), strict=True)
    tuned = jaxlcp.tune(matrices, qs, Multigrid(), budget=2, **QUICK)
    found = jaxlcp.unroll(matrices[1], qs[1], tuned.method, 2)
    assert tuned.residuals[1][1] == pytest.approx(float(found.residual), rel=1e-5)
    assert np.all(tuned.residuals[1] < tuned.residuals[0])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fields": {"omega": "row"}}, "for each row.*pattern"),
        ({"method": PSOR(np.ones(25))}, "for each row.*pattern"),
        ({"q": varied()[1][:5]}, "A has 6 and q has 5"),
        ({"q": varied()[1][::-1]}, r"member 0 .* shape \(4,\)"),
        ({"q": np.ones(25)}, "member 1"),
        ({"q": [np.ones((2, A.shape[0])) for A in varied()[0]]}, "one axis"),
        ({"upper": [1, 1, 1, -1, 1, 1]}, "member 3 .* below lower"),
        ({"A": [np.eye(2), -np.eye(3)], "q": [[1, 1], [1, 1, 1]]}, "member 1 .* diagonal"),
    ],
)
def test_malformed_families(change, words):
    matrices, qs = varied()
    with pytest.raises(ValueError, match=words):
        jaxlcp.tune(**{"A": matrices, "q": qs, "method": COLOURED} | change)


@pytest.mark.slow
def test_the_gallery_s_triples_go_in_as_they_come():
    matrices, qs, lowers = zip(*(gallery.stopping(n) for n in (6, 6, 6)), strict=True)
    for lower in lowers, (0.0, 0.0, 0.0):
        tuned = jaxlcp.tune(matrices, qs, PSOR(0.5), lower=lower, budget=2, **QUICK)
        assert tuned.after.converged.all() and tuned.after.z.shape == (3, 6)
