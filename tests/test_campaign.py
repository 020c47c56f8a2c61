"""A small part of `python -m experiments.campaign`. CI runs it with JAX's defaults."""

import pytest

from experiments.campaign import contact_families, families
from experiments.campaign.answers import Case
from experiments.campaign.implication import Implication
from experiments.campaign.routes import Route
from experiments.campaign.steps import Run

from .marks import slow

pytestmark = pytest.mark.defaults
DENSE = Route("dense")


@pytest.mark.parametrize(
    "case",
    [
        Case(families.redundant, 16, DENSE, 200, dtype="float32"),
        slow(Case(families.beam, 60, DENSE, 20, boxed=True)),
        Case(families.program, 12, DENSE._replace(executor="eager"), 10),
        slow(Case(families.friction, 12, DENSE._replace(warm=True), 100)),
        slow(Case(contact_families.mechanism, 8, DENSE._replace(dimension=3), 40, True, "float32")),
        slow(Case(contact_families.scene, 12, Route("contacts", "eager"), 3, boxed=True)),
        slow(Case(families.redundant, 16, Route("nonlinear", "eager"), 5)),
    ],
    ids=str,
)
def test_answers_and_derivatives_are_the_planted_ones_in_any_units(case):
    counts = case.check(seed=0)
    assert counts["derivatives"] >= 7 * case.draws
    assert [counts[key] for key in ("wrong z", "wrong derivative", "failed", "NaN")] == [0] * 4


def test_the_check_notices_a_wrong_answer_and_a_wrong_derivative(monkeypatch):
    run = Route.run

    def spoilt(*arguments):
        found = run(*arguments)
        return found | {"z": 1.001 * found["z"], "first": [found["z"][:, 0] * 0 + 100]}

    monkeypatch.setattr(Route, "run", spoilt)
    counts = Case(families.string, 30, Route("sparse", "eager", order=0), 3).check(seed=0)
    assert counts["wrong z"] == counts["wrong derivative"] == counts["problems"] == 12


@pytest.mark.parametrize(
    "run",
    [
        Run(1, 8000, "sparse", 3, "float32"),
        Run(1, 1000, "symmetric product", 3, "float32"),
        slow(Run(2, 900, "sparse", 3, "float32")),
        slow(Run(1, 300, "sparse", 3, "float32", floor=30.0)),
    ],
    ids=str,
)
def test_small_time_steps_add_up(run):
    assert run.check(seed=0) == {"runs": 3, "failed": 0, "wrong run": 0}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_what_is_spared_the_audit_would_pass_it(dtype):
    counts = Implication(Case(families.definite, 12, DENSE, 50, True, dtype)).check(seed=0)
    assert counts["not implied"] == 0 < counts["passed"] < counts["points"]
