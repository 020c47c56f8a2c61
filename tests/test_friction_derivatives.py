"""Derivatives of a solution with Coulomb friction. tests/test_campaign.py has random ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlcp
from jaxlcp import Coulomb, gallery

from . import reference as ref
from .marks import slow


@pytest.mark.parametrize(("contacts", "mode"), [(8, jax.grad), slow(100, jax.jacfwd)])
def test_slopes_by_the_matrix_the_load_the_coefficients_and_a_bound(contacts, mode):
    """The larger problem is solved and differentiated on the host."""
    A, q, mu, bounds = ref.mechanism(contacts, later=6)
    operator = jaxlcp.prepare(A)
    rng = np.random.default_rng(0)
    dA, dq, by_z = rng.normal(size=A.nnz), *rng.normal(size=(2, len(q)))

    def moved(t):
        return A.data + t[0] * dA, q + t[1] * dq, mu * (1 + t[2]), bounds["upper"] + t[3]

    def ours(t):
        values, q, mu, upper = moved(t)
        options = dict(lower=bounds["lower"], upper=upper, host_callback=contacts > 8)
        return (
            by_z @ jaxlcp.solve(operator.with_values(values), q, friction=Coulomb(mu), **options).z
        )

    def plain(t):
        B = A.copy()
        B.data, q, mu, upper = moved(t)
        return by_z @ ref.contact_sweeps(B, q, mu, 3, 30, lower=bounds["lower"], upper=upper)

    expected = [(plain(h) - plain(-h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert np.min(np.abs(expected)) > 0.01
    np.testing.assert_allclose(jax.jit(mode(ours))(np.zeros(4)), expected, 1e-6)


def test_the_slope_at_a_coefficient_of_zero_and_at_ties():
    @jax.jit
    @jax.jacfwd
    def slopes(x):
        return jaxlcp.solve(np.eye(2), x[:2], friction=Coulomb(x[2], 2)).z

    np.testing.assert_allclose(slopes(np.array([-2.0, 3, 0])), [[-1, 0, 0], [0, 0, -2]], atol=1e-8)
    for tie in [-2.0, 1, 0.5], [0.0, 0, 0.5]:  # About to slide, and about to open.
        np.testing.assert_allclose(slopes(np.array(tie)), -np.eye(2, 3), atol=1e-8)


@pytest.mark.slow
def test_a_box_that_slides_to_rest_in_a_scan():
    """Four corners give three freedoms, so the loads are not unique. The distance is."""
    corners = np.array([[1, 1, -0.5], [1, -1, -0.5], [-1, 1, -0.5], [-1, -1, -0.5]]).repeat(3, 0)
    axes = np.tile(np.roll(np.eye(3), 1, axis=0), (4, 1))
    J = np.hstack([axes, np.cross(corners, axes)])

    def distance(mu):
        def step(v, _):
            v = v - np.eye(6)[2]
            v = v + J.T @ jaxlcp.solve(J @ J.T, J @ v, friction=Coulomb(mu)).z
            return v, v[0]

        return jax.lax.scan(step, jnp.eye(6)[0], length=6)[1].sum()

    # The speeds are 1 − μ, 1 − 2μ and 1 − 3μ, and then it sticks.
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(distance))(0.3), (1.2, -6), 1e-6)


@pytest.mark.slow
def test_a_change_that_leaves_no_solution_nearby_has_no_finite_slope():
    A, _, mu = (x[0] for x in gallery.landing_boxes(1))
    at_rest = -A @ np.tile([1.0, 0, 0], 4)

    def velocities(q):
        return A @ jaxlcp.solve(A, q, friction=Coulomb(mu)).z

    slope = jax.jit(lambda dq: jax.jvp(velocities, (at_rest,), (dq,))[1])
    np.testing.assert_allclose(slope(A[0]), -A[0], atol=1e-7)
    assert np.isnan(slope(np.eye(12)[0])).all()  # One corner of a rigid box cannot move alone.
