"""Tuning for a fixed number of sweeps."""

import numpy as np
import pytest

import jaxlcp
from jaxlcp import PSOR, RATMMS, Multigrid, Schedule, gallery
from jaxlcp._constraints import ORTHANT, Friction
from jaxlcp._tuning.stability import growth

from . import reference as ref
from .lowering import compiled_programs

A, QS = gallery.obstacle_family(10, 4)
COLOURED = PSOR(ordering="multicolour")
QUICK = {"steps": 30, "rounds": 1}


def residuals(A, qs, method, sweeps, **options):
    return np.asarray(jaxlcp.unroll(A, qs, method, sweeps, **options).residual)


def piles(m, seeds):
    return [gallery.pile(m, seed, mass_ratio=10)[:2] for seed in seeds]


@pytest.mark.slow
def test_twenty_tuned_sweeps_beat_eighty_plain_ones_on_a_larger_pile():
    tuned = jaxlcp.tune(*zip(*piles(8, range(8)), strict=True), budget=20, max_iterations=50)

    def after(method, sweeps):
        with pytest.warns(jaxlcp.ConvergenceWarning):
            runs = [
                jaxlcp.solve(*p, method, max_iterations=sweeps) for p in piles(14, (20, 21, 22))
            ]
        return np.prod([run.residual for run in runs])

    assert after(tuned.method, 20) < after(COLOURED, 80)
    assert after(tuned.method, 20) < after(PSOR(1.5, ordering="multicolour"), 30)

    J = np.random.default_rng(0).normal(size=(60, 30))
    for B, q in gallery.pile_3d(7)[:2], (J @ J.T, J[:, 0]):  # Far denser, and warm-started.
        runs = [jaxlcp.unroll(B, q, tuned.method, 20, z0=0 * q)]
        for _ in range(20):
            runs.append(jaxlcp.unroll(B, q, tuned.method, 20, z0=runs[-1].z))
        assert runs[-1].residual < runs[0].residual < np.linalg.norm(np.minimum(q, 0))


def test_the_model_of_growth_knows_the_limits_of_relaxation():
    def grows(method, constraints=ORTHANT):
        return growth(method, 20, constraints).most > 0

    rough = Friction(np.ones(1), ORTHANT, 3)
    assert [grows(PSOR(omega)) for omega in (1.0, 1.95, 2.05)] == [False, False, True]
    assert [grows(PSOR(omega), rough) for omega in (1.4, 1.5)] == [False, True]  # 2/(1 + 3/8).
    assert grows(PSOR(1.5, extrapolation=1.0)) and not grows(PSOR(extrapolation=0.5))


@pytest.mark.slow
@pytest.mark.parametrize("omega", [1.6, 1.9])
def test_a_start_that_the_model_finds_unstable_is_tuned_to_a_stable_one(omega):
    A, q, mu = (np.float32(x[0]) for x in gallery.landing_boxes(1))
    options = {"friction": jaxlcp.Coulomb(mu), "budget": 20, "max_iterations": 20}
    tuned = jaxlcp.tune(A, q, PSOR(omega), **options)
    assert tuned.method.omega < 1.45 and tuned.residuals[1] < tuned.residuals[0] / 2


@pytest.mark.slow
def test_the_report_agrees_with_a_transcription():
    dense, z0 = A.toarray(), np.full(100, 0.2)
    tuned = jaxlcp.tune(dense, QS, PSOR(), budget=6, upper=0.9, **QUICK)
    (held,) = tuned.held_out

    def curve(omega, sweeps):
        iterates = ref.psor(A, QS[held], sweeps, omega, upper=0.9)
        return np.array(
            [np.linalg.norm(z - np.clip(z - A @ z - QS[held], 0, 0.9)) for z in iterates]
        )

    plain, last = curve(1.0, 100), curve(tuned.method.omega, 6)[-1]
    np.testing.assert_allclose([r[held] for r in tuned.residuals], [plain[5], last])
    assert 6 < tuned.sweeps_to_match[held] == 1 + np.argmax(plain <= last)
    assert tuned.budget == 6 and tuned.after.converged.all()
    for words in (
        f"{last:.3g} after",
        f"needs {tuned.sweeps_to_match[held]:g} sweeps",
        "4 of 4 converge",
    ):
        assert words in str(tuned)
    warm = jaxlcp.tune(dense, QS[0], PSOR(), budget=6, z0=z0, **QUICK)
    assert warm.residuals[1] == pytest.approx(residuals(A, QS[0], warm.method, 6, z0=z0))


@pytest.mark.defaults
@pytest.mark.slow
def test_with_no_method_it_serves_any_size_and_goes_on_as_gauss_seidel(tmp_path):
    tuned = jaxlcp.tune(A.astype("f4"), QS.astype("f4"), budget=8, **QUICK)
    jaxlcp.io.save_method(tmp_path / "p.json", tuned.method)
    method = jaxlcp.io.load_method(tmp_path / "p.json")
    assert method == tuned.method and tuned.after.z.dtype == np.float32
    assert [(len(s.values), s.tail) for s in (method.omega, method.momentum)] == [(8, 1), (8, 0)]
    other = gallery.obstacle(12)
    assert residuals(*other, method, 8) < residuals(*other, COLOURED, 8)
    assert jaxlcp.solve(*other, method).converged


@pytest.mark.parametrize(
    "start",
    [
        RATMMS(),
        PSOR(9.0, ordering="multicolour"),
        PSOR(Schedule([1.0, 1.2], 1.1), ordering="multicolour"),
        pytest.param(Multigrid(), marks=pytest.mark.slow),
    ],
    ids=["ratmms", "diverging", "scheduled", "cycle"],
)
@pytest.mark.slow
def test_every_training_member_gains(start):
    sweeps = 1 if isinstance(start, Multigrid) else 5
    tuned = jaxlcp.tune(A, QS, start, budget=sweeps, holdout=0, max_iterations=20, **QUICK)
    before, after = (residuals(A, QS, method, sweeps) for method in (start, tuned.method))
    assert np.all(after < before) and type(tuned.method) is type(start)
    if isinstance(start, RATMMS):
        assert tuned.method.theta != 1 and tuned.method.omega3.shape == (100,)


def test_no_member_is_given_up_for_the_others():
    """Gauss–Seidel is the best for a nearly diagonal matrix, and poor for a Laplacian."""
    easy = gallery.example1(10, 100.0)[0]
    tuned = jaxlcp.tune([A, A, A, easy], QS, COLOURED, budget=2, holdout=0, **QUICK)
    assert residuals(easy, QS[3], tuned.method, 2) <= residuals(easy, QS[3], COLOURED, 2)
    alone = jaxlcp.tune([A, A, A, A], QS, COLOURED, budget=2, holdout=0, **QUICK)
    assert residuals(easy, QS[3], alone.method, 2) > residuals(easy, QS[3], COLOURED, 2)


def test_a_contact_that_is_far_from_closing_hides_no_residual():
    q = np.where(np.arange(100) == 0, 1e20, QS[0])
    before, after = jaxlcp.tune(A, q, COLOURED, budget=5, **QUICK).residuals
    assert after < 0.9 * before


def test_a_start_that_is_exact_is_returned():
    tuned = jaxlcp.tune(np.diag([1.0, 2, 4]), [-1, 1, -2], budget=3)
    assert tuned.method == PSOR() and not len(tuned.losses) and "nothing was gained" in str(tuned)


@pytest.mark.parametrize("fresh", [None, False, True])
def test_a_few_coloured_sweeps_on_a_new_pattern_compile_nothing(fresh):
    ramp, (B, q, _) = Schedule([0.5, 1.4, 0.9], 1.1), gallery.pile(4)
    method = PSOR(ramp, 0.2) if fresh is None else RATMMS(ramp, 0.5, beta=0.8, fresh=fresh)
    method = type(method)(**method._fields() | {"ordering": "multicolour"})
    options = {"z0": np.full(len(q), 0.3), "lower": -0.1, "upper": 2.0}
    with compiled_programs() as names, pytest.warns(jaxlcp.ConvergenceWarning):
        solution = jaxlcp.solve(B, q, method, max_iterations=5, **options)
    assert not names and solution.iterations == 5
    np.testing.assert_allclose(solution.z, jaxlcp.unroll(B, q, method, 5, **options).z, atol=1e-12)


def test_discs_come_to_rest_on_their_weight():
    discs = gallery.Discs.stacked(1)
    for _ in range(20):
        discs = discs.advanced(z := jaxlcp.solve(*discs.problem()).z)
    np.testing.assert_allclose(discs.centres[0], [0.5, discs.radii[0]])
    np.testing.assert_allclose([z.sum(), discs.warm_start.sum()], discs.masses[0] * 9.81 / 60)
    sunk = discs.advanced(0 * z)
    np.testing.assert_allclose(sunk.overlaps, 9.81 / 60**2)
    with pytest.raises(ValueError, match="contacts"):
        discs.advanced(np.zeros(7))
