"""Sweeps by contacts: as they are named, unrolled, tuned, and written by a user."""

import jax
import numpy as np
import pytest

import jaxlcp
from jaxlcp import PSOR, Coulomb

from . import reference as ref
from .marks import slow


class Twice(jaxlcp.SplittingMethod):
    omega: float = jaxlcp.Method.parameter(1.0, "positive")

    def step(self, problem, z, w, memory):
        return problem.sweep(problem.sweep(z, self.omega), self.omega), memory


class Jacobi(jaxlcp.Method):
    def step(self, problem, z, w, memory):
        return z - w / problem.diagonal, memory


class Triangular(jaxlcp.SplittingMethod):
    def step(self, problem, z, w, memory):
        return z - problem.solve_forward(problem.diagonal, w), memory


@pytest.mark.parametrize(("dimension", "is_dense", "later"), [(3, False, 4), (2, True, 3)])
def test_the_iterates_are_those_of_a_plain_loop(dimension, is_dense, later):
    A, q, mu, bounds = ref.mechanism(12, dimension, later)
    given = A.toarray() if is_dense else A
    found = jaxlcp.unroll(
        given, q, PSOR(1.2, 0.3, extrapolation=0.4), 3, friction=Coulomb(mu, dimension), **bounds
    )
    expected = ref.contact_sweeps(A, q, mu, dimension, 3, 1.2, 0.3, extrapolation=0.4, **bounds)
    np.testing.assert_allclose(found.z, expected, atol=1e-13)


@pytest.mark.parametrize("has_friction", [True, slow(False)])
def test_the_sweep_of_a_method_of_ones_own(has_friction):
    A, q, mu, _ = ref.mechanism(12)
    found = jaxlcp.unroll(A, q, Twice(0.9), 2, friction=Coulomb(mu) if has_friction else None)
    expected = ref.contact_sweeps(A, q, mu if has_friction else [], 3, 4, 0.9)
    np.testing.assert_allclose(found.z, expected, atol=1e-13)


def test_the_triangles_are_refused():
    with pytest.raises(TypeError, match=r"problem\.sweep"):
        jaxlcp.solve(np.eye(3), -np.ones(3), Triangular(), friction=Coulomb(0.5))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (PSOR(ordering="multicolour"), {"max_iterations": 50}),  # On the host.
        slow(PSOR(2.5, safeguard=True), {}),
        slow(Jacobi(), {}),
    ],
)
def test_a_named_method_converges(method, options):
    A, q, mu, bounds = ref.mechanism(100, later=5)
    solution = jaxlcp.solve(A, q, method, friction=Coulomb(mu), **bounds, **options)
    assert solution.converged and ref.obeys_coulomb(A, q, mu, solution.z)


@pytest.mark.slow
def test_the_derivative_of_the_sweeps_as_run():
    A, q, mu, _ = ref.mechanism(12)

    def unrolled(t):
        return jaxlcp.unroll(A, q + t, PSOR(1 + t), 3, friction=Coulomb(mu * (1 + t))).z.sum()

    ends = [ref.contact_sweeps(A, q + t, mu * (1 + t), 3, 3, 1 + t).sum() for t in (-1e-6, 1e-6)]
    assert jax.jit(jax.grad(unrolled))(0.0) == pytest.approx(np.diff(ends)[0] / 2e-6, 1e-6)


@pytest.mark.slow
def test_a_budget_on_members_with_different_contacts_and_later_rows():
    As, qs, mus, bounds = zip(*(ref.mechanism(c, 3, c - 7, c) for c in (8, 10)), strict=True)
    sides = {side: [own[side] for own in bounds] for side in ("lower", "upper")}
    laws = [Coulomb(mu) for mu in mus]
    tuned = jaxlcp.tune(As, qs, PSOR(0.3), friction=laws, budget=4, steps=30, **sides)
    omega = np.mean(jax.tree.leaves(tuned.method.omega))
    assert omega > 0.6 and tuned.after.converged.all()
    for A, q, mu, z in zip(As, qs, mus, tuned.after.z, strict=True):
        assert ref.obeys_coulomb(A, q, mu, z[: len(q)])


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tiny_slip_has_a_finite_derivative(dimension):
    """The square of its length is below float32's range."""

    def friction(mu):
        q = np.float32([-1e-25, 3e-25, 0][:dimension])
        law = Coulomb(mu, dimension)
        return jaxlcp.unroll(np.eye(dimension, dtype="f4"), q, PSOR(), 2, friction=law).z[1]

    assert jax.grad(friction)(np.float32(0.5)) == pytest.approx(-1e-25, 1e-5, 0)
