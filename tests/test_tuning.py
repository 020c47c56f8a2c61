import itertools
import time

import numpy as np
import optax
import pytest

import jaxlcp
from jaxlcp import PSOR, RATMMS, Schedule
from jaxlcp._tuning import clock

from . import reference as ref
from .lowering import compiled_programs

A, Q = jaxlcp.gallery.obstacle(12)
QUICK = {"atol": 1e-5, "steps": 25, "rounds": 2}
COLOURED = PSOR(1.0, ordering="multicolour")


def test_beats_the_papers_parameters_from_a_plain_start():
    A, q = jaxlcp.gallery.example1(12)
    paper = jaxlcp.solve(A, q, RATMMS(1.7, 0.5, omega1=0.8), atol=1e-5)
    tuned = jaxlcp.tune(A, q, RATMMS(omega1=0.8), atol=1e-5, rounds=2)
    method = tuned.method
    assert tuned.after.iterations < paper.iterations < tuned.before.iterations
    assert method == RATMMS(method.theta, method.omega3, omega1=0.8)
    assert method.omega3.shape == (144,) and method.omega3.min() >= 0
    fields = {"theta": method.theta, "omega3": method.omega3, "omega1": 0.8}
    *_, early, last = ref.modulus("RATMMS", A, q, int(tuned.after.iterations), **fields)
    assert ref.residual(A, q, last) <= 1e-5 < ref.residual(A, q, early)


@pytest.mark.slow
def test_with_no_method_it_beats_every_constant_relaxation():
    tuned = jaxlcp.tune(A, Q, atol=1e-5, steps=60, rounds=2)
    constants = [PSOR(omega, ordering="multicolour") for omega in np.arange(1, 1.8, 0.02)]
    assert tuned.after.iterations < min(
        jaxlcp.solve(A, Q, m, atol=1e-5).iterations for m in constants
    )
    assert tuned.method.safeguard and not tuned.after.safeguarded
    assert isinstance(tuned.method.omega, Schedule)
    assert f"{tuned.after.iterations} [PSOR] after" in str(tuned) and "repaid" in str(tuned)
    larger = jaxlcp.gallery.obstacle(20)
    assert ref.residual(*larger, jaxlcp.solve(*larger, tuned.method, atol=1e-5).z) <= 1e-5


def test_is_reproducible_and_shows_progress(capsys):
    first, second = (jaxlcp.tune(A, Q, COLOURED, horizon=15, progress=True, **QUICK) for _ in "ab")
    assert first.method == second.method and np.array_equal(first.losses, second.losses)
    assert first.after.iterations < first.before.iterations and len(first.losses) == 50
    unrolled = jaxlcp.unroll(A, Q, COLOURED, 15).residual
    assert first.losses[0] == pytest.approx(np.log(float(unrolled)), abs=1e-4)
    assert "50 steps" in capsys.readouterr().err


@pytest.mark.parametrize("optimizer", [optax.sgd(1e6), optax.scale(0.5)], ids=["wild", "ascent"])
def test_a_bad_optimiser_does_no_harm(optimizer):
    start = PSOR(1.5, ordering="multicolour")
    tuned = jaxlcp.tune(A, Q, start, optimizer=optimizer, horizon=15, **QUICK)
    assert tuned.after.converged and tuned.after.iterations <= tuned.before.iterations


def test_one_program_serves_all_rounds_horizons_and_forms():
    with compiled_programs() as names:
        tuned = jaxlcp.tune(*jaxlcp.gallery.example2(11), RATMMS(), atol=1e-5, steps=40, rounds=3)
    assert tuned.after.iterations < 0.7 * tuned.before.iterations and tuned.method.omega3.ndim == 1
    assert names.count("step") == names.count("run_slice") == 1


def test_a_short_trial_ends_a_search_with_nothing_to_gain():
    class Deaf(jaxlcp.Method):
        unused: float = 1.0

        def step(self, problem, z, w, memory):
            return z - w / problem.diagonal, memory

    tuned = jaxlcp.tune(*jaxlcp.gallery.example1(6), Deaf(), fields={"unused": "row"})
    assert tuned.method == Deaf() and 0 < len(tuned.losses) < 250
    assert "nothing was gained" in str(tuned)


@pytest.mark.slow
def test_no_descent_is_compiled_where_the_default_has_the_best_cycles():
    with compiled_programs() as names:
        tuned = jaxlcp.tune(*jaxlcp.gallery.obstacle(200))
    assert tuned.after.converged and tuned.after.method == "Multigrid" and "step" not in names


def test_a_time_limit_returns_the_best_so_far(monkeypatch):
    checks = itertools.count()
    monkeypatch.setattr(clock.Clock, "elapsed", property(lambda _: 100 * next(checks)))
    tuned = jaxlcp.tune(A, Q, COLOURED, atol=1e-5, steps=10**6, time_limit=3000)
    assert 0 < len(tuned.losses) < 30 and tuned.after.iterations < tuned.before.iterations
    assert jaxlcp.solve(A, Q, tuned.method, atol=1e-5).iterations == tuned.after.iterations


def test_with_no_time_for_a_descent_the_scalars_are_probed(monkeypatch):
    monkeypatch.setattr(clock.Clock, "allows", lambda _, seconds=0: seconds == 0)
    tuned = jaxlcp.tune(A, Q, COLOURED, atol=1e-5, time_limit=1e6)
    assert not len(tuned.losses) and tuned.after.iterations < tuned.before.iterations / 2


@pytest.mark.parametrize("method", [None, COLOURED])
@pytest.mark.slow
def test_with_no_time_at_all_the_start_is_still_verified(method):
    tuned = jaxlcp.tune(A, Q, method, atol=1e-5, time_limit=0)
    assert tuned.after.converged and not len(tuned.losses)
    assert (
        tuned.after.iterations == jaxlcp.solve(jaxlcp.prepare(A), Q, method, atol=1e-5).iterations
    )


@pytest.mark.slow
def test_the_choice_of_a_method_does_not_depend_on_the_clock(monkeypatch):
    problem, rng, now = jaxlcp.gallery.obstacle(20), np.random.default_rng(0), [0.0]

    def erratic():
        now[0] += rng.lognormal(-7, 2)
        return now[0]

    quiet = jaxlcp.tune(*problem, **QUICK)
    monkeypatch.setattr(time, "perf_counter", erratic)
    assert isinstance(quiet.method, PSOR) and jaxlcp.tune(*problem, **QUICK).method == quiet.method


def test_recovers_from_a_diverging_start():
    tuned = jaxlcp.tune(A, Q, PSOR(9.0, ordering="multicolour"), horizon=15, **QUICK)
    assert not tuned.before.converged and tuned.after.converged


def test_a_problem_that_is_solved_at_the_start():
    tuned = jaxlcp.tune(A, np.zeros(144), COLOURED, **QUICK)
    assert tuned.method == COLOURED and tuned.after.iterations == 0


@pytest.mark.slow
def test_held_out_members_have_no_say():
    _, qs = jaxlcp.gallery.obstacle_family(12, 4)
    options = QUICK | {"horizon": 15, "upper": 1.0}
    tuned = jaxlcp.tune(A, qs, COLOURED, **options)
    (held,) = tuned.held_out
    assert tuned.after.iterations[held] < tuned.before.iterations[held] and "held out" in str(tuned)
    assert tuned.after.z.max() == 1
    qs[held] = Q
    assert jaxlcp.tune(A, qs, COLOURED, **options).method == tuned.method


def test_a_family_of_matrices():
    matrices = [jaxlcp.gallery.example1(12, mu)[0] for mu in (0.1, 0.3)]
    tuned = jaxlcp.tune(matrices, Q, COLOURED, horizon=10, **QUICK)
    assert np.all(tuned.after.iterations < tuned.before.iterations)
    assert ref.residual(matrices[1], Q, tuned.after.z[1]) <= 1e-5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"method": jaxlcp.Lemke()}, "no parameters"),
        ({"fields": ["theta"]}, "no field 'theta'"),
        ({"fields": {"omega": "column"}}, "column"),
        ({"method": PSOR(np.ones(144)), "fields": {"omega": "sweep"}}, "per row"),
        ({"horizon": 0}, "horizon"),
        ({"holdout": 1}, "holdout"),
        ({"optimizer": "adam"}, "optax"),
        ({"budget": 0}, "budget"),
        ({"budget": 2.5}, "budget"),
        ({"budget": 5, "horizon": 5}, "only one"),
        ({"time_limit": -1}, "time_limit"),
        ({"A": [A, A], "q": [Q, Q, Q]}, "number of members"),
    ],
)
def test_malformed_requests(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxlcp.tune(**{"A": A, "q": Q, "method": COLOURED} | change)


def test_when_nothing_beats_the_default_it_says_so(tmp_path):
    A, q, lower = jaxlcp.gallery.beam(300)
    tuned = jaxlcp.tune(A, q, lower=lower, steps=1, rounds=1, max_iterations=100)
    assert tuned.after.converged and "nothing was gained" in str(tuned)
    jaxlcp.io.save_method(tmp_path / "p.json", tuned.method)
    again = jaxlcp.solve(A, q, jaxlcp.io.load_method(tmp_path / "p.json"), lower=lower)
    assert again.method == tuned.before.method


@pytest.mark.slow
def test_schedules_tuned_small_beat_the_paper_on_a_larger_grid():
    fields = {"theta": "sweep", "omega3": "sweep"}
    small, large = jaxlcp.gallery.example1(20), jaxlcp.gallery.example1(40)
    tuned = jaxlcp.tune(*small, RATMMS(omega1=0.8), fields=fields, atol=1e-6, rounds=3)
    ours, paper = (
        jaxlcp.solve(*large, m, atol=1e-5) for m in (tuned.method, RATMMS(1.7, 0.5, omega1=0.8))
    )
    assert ours.iterations < paper.iterations
