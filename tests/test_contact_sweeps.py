"""Sweeps on J M⁻¹ Jᵀ, their tuning, and the scene of spheres."""

import jax
import numpy as np
import pytest
import scipy.spatial

import jaxlcp
from experiments._hard_scenes import stack_of_cubes
from jaxlcp import PSOR, RATMMS, Coulomb, contacts
from jaxlcp._constraints import ORTHANT, Friction
from jaxlcp._operators.contacts.colouring import coloured
from jaxlcp._tuning.stability import growth
from jaxlcp.gallery import Spheres

from . import reference as ref
from .lowering import assert_lowers_for_cuda
from .marks import slow

COLOURED = PSOR(ordering="multicolour")
LAW = Coulomb(0.5)


@jax.jit
def simulated(spheres, method=COLOURED, mu=0.5):
    """Fifty steps later."""

    def step(spheres, _):
        options = {"friction": Coulomb(mu), "z0": spheres.warm_start}
        return spheres.advanced(jaxlcp.unroll(*spheres.problem(), method, 20, **options).z), None

    return jax.lax.scan(step, spheres, length=50)[0]


@pytest.mark.parametrize(
    ("d", "rough", "blocks"), [(3, 9, True), slow(2, 12, False), (2, 0, False)]
)
def test_in_natural_order_the_iterates_are_those_of_a_plain_loop(d, rough, blocks):
    J, bodies, masses, q = ref.scene(12, 5, d, blocks=blocks)
    A, _ = ref.delassus(J, bodies, masses, 0.05)
    mu = np.linspace(0, 1, rough)
    bounds = {"lower": -0.1, "upper": 0.7}
    op, method = contacts(J, bodies, masses, 0.05), PSOR(1.2, 0.3, extrapolation=0.4)
    found = jaxlcp.unroll(op, q, method, 3, friction=Coulomb(mu, d), **bounds)
    expected = ref.contact_sweeps(A, q, mu, d, 3, 1.2, 0.3, extrapolation=0.4, **bounds)
    np.testing.assert_allclose([found.z, found.w], [expected, A @ expected + q], atol=1e-12)


@pytest.mark.slow
def test_the_papers_method_runs_as_on_the_matrix():
    J, bodies, masses, q = ref.scene(12, 5, 2)
    forms = contacts(J, bodies, masses), ref.delassus(J, bodies, masses)[0]
    found, expected = (jaxlcp.unroll(A, q, RATMMS(1.2, 0.5, beta=0.7), 4).z for A in forms)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_in_colours_they_are_that_loop_in_another_order():
    J, bodies, masses, q = ref.scene(41, 60)
    members = np.asarray(coloured(np.where(bodies < 0, 60, bodies), 60))
    order = members[members < 41]
    assert sorted(order) == list(range(41)) != list(order)
    A, _ = ref.delassus(J[order], bodies[order], masses)
    expected = ref.contact_sweeps(A, q.reshape(-1, 3)[order].ravel(), np.full(41, 0.5), 3, 3)
    found = jaxlcp.unroll(contacts(J, bodies, masses), q, COLOURED, 3, friction=LAW).z
    np.testing.assert_allclose(found.reshape(-1, 3)[order].ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("friction", [Coulomb(0.5, 2), slow(None)])
def test_any_number_of_contacts_on_one_body(friction):
    """A weight lands on 500 springs. Steps that did not share its mass would diverge."""
    J = np.broadcast_to(np.eye(2), (500, 2, 2, 2))
    op = contacts(J, np.tile([0, -1], (500, 1)), np.ones((1, 2)), compliance=50.0)
    solution = jaxlcp.solve(op, np.tile([-1, 0.1], 500), COLOURED, friction=friction)
    expected = [1 / 550, -0.1 / 550 if friction else 0]
    np.testing.assert_allclose(solution.z, np.tile(expected, 500), atol=1e-9)


def test_a_contact_between_fixed_bodies_does_no_harm():
    op = contacts(np.ones((2, 2, 1, 1)), [[0, -1], [1, 0]], [[0.0], [0.5]])
    assert jaxlcp.unroll(op, [0, -1], COLOURED, 2).z.tolist() == [0, 2]


def test_no_array_grows_faster_than_the_slots():
    def largest(side):
        jaxpr = jax.make_jaxpr(simulated)(jax.eval_shape(lambda: Spheres.dropped(side, 10)))
        return max(np.prod(x.aval.shape) for x in variables(jaxpr))

    def variables(jaxpr):
        for equation in jaxpr.eqns:
            yield from equation.outvars
            for value in jax.tree.leaves(equation.params):
                yield from variables(value) if hasattr(value, "eqns") else ()

    assert largest(30) < 9.1 * largest(10)


@pytest.mark.defaults
def test_a_sphere_that_slides_ends_up_rolling_at_five_sevenths_of_its_speed():
    one = Spheres.dropped(1, 1)
    centre, speed = np.float32([[5, 5, one.radii[0]]]), np.float32([[0.7, 0, 0, 0, 0, 0]])
    one = one._replace(centres=centre, velocities=speed, width=np.float32(10))
    one = simulated(one)
    assert one.centres.dtype == np.float32
    expected = [0.5, 0, 0, 0, 0.5 / one.radii[0], 0]
    np.testing.assert_allclose(one.velocities[0], expected, atol=1e-4)
    np.testing.assert_allclose(one.warm_start.sum(), one.masses[0] * 9.81 / 60, 1e-3)
    assert_lowers_for_cuda(simulated, one)


@pytest.mark.slow
def test_a_budget_from_small_scenes_serves_a_larger_and_rougher_one():
    """The scenes differ in size."""
    frames = [simulated(Spheres.dropped(3, 8, seed)) for seed in range(3)]
    large = simulated(simulated(Spheres.dropped(4, 8, seed=9)))
    centres, radii = np.asarray(large.centres), np.asarray(large.radii)
    pairs = scipy.spatial.KDTree(centres).query_pairs(1.1, output_type="ndarray")
    gaps = np.linalg.norm(np.subtract(*centres[pairs.T]), axis=1) - radii[pairs].sum(axis=1)
    assert np.sum(large._contacts().bodies[:, 1] >= 0) == np.sum(gaps < 0.1) > 200

    frames.append(simulated(Spheres.dropped(3, 7, seed=3)))
    ops, qs = zip(*(spheres.problem() for spheres in frames), strict=True)
    options = {"budget": 20, "max_iterations": 20, "rounds": 1, "steps": 120, "holdout": 0}
    method = jaxlcp.tune(ops, qs, friction=LAW, **options).method
    tuned, plain = (
        jaxlcp.unroll(*large.problem(), *run, friction=LAW)
        for run in ((method, 20), (COLOURED, 60))
    )
    assert tuned.residual < plain.residual

    op, q = stack_of_cubes(20)
    for own, is_stable in (method, True), (PSOR(1.4, 0.0, "multicolour", extrapolation=0.9), False):
        z, residuals = 0 * q, []
        for _ in range(30):
            z, _, residual = jaxlcp.unroll(op, q, own, 20, friction=Coulomb(2.0), z0=z)
            residuals.append(residual)
        assert (residuals[-1] < residuals[0] / 2) == is_stable
        assert (growth(own, 20, Friction(np.ones(1), ORTHANT, 3)).most <= 0) == is_stable
