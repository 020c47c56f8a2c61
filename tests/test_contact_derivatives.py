"""Where impulses are not unique but velocities are, the velocities have derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxlcp

# A plank on the corners of a rectangle. It can sink, pitch and roll.
LEGS = np.array([[1.0, x, y] for x in (-1, 1) for y in (-0.5, 0.5)])


def after_impact(J, v, **options):
    return v + J.T @ jaxlcp.solve(J @ J.T, J @ v, **options).z


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_plank_that_lands_flat_stays_put_however_it_is_nudged(mode):
    """Pivoting loads only two opposite legs, about which the plank could tip."""
    slope = jax.jit(mode(lambda v, z0: after_impact(LEGS, v, z0=z0)))
    for z0 in [0, 0, 0, 0], [0.5, 0, 0, 0.5], [0.25] * 4:
        np.testing.assert_allclose(slope(-np.eye(3)[0], np.array(z0, float)), 0, atol=1e-12)


def test_a_kink_still_counts_as_held():
    A, q = np.array([[1.0, 2], [2, 4]]), np.zeros(2)
    assert not jax.jacfwd(lambda q: jaxlcp.solve(A, q).z)(q).any()


@pytest.mark.parametrize("n", [12, 80])
def test_a_singular_block_has_a_derivative_only_where_it_is_consistent(n):
    rng = np.random.default_rng(0)
    J, z0 = rng.normal(size=(n, 5)) @ rng.normal(size=(5, 7)), 1 + rng.random(n)
    v = np.linalg.lstsq(J, -J @ J.T @ z0)[0]
    np.testing.assert_allclose(
        jax.jacrev(lambda v: after_impact(J, v, z0=z0))(v),
        np.eye(7) - np.linalg.pinv(J) @ J,  # All that the contacts can stop, they stop.
        atol=1e-9,
    )
    impulse = jax.grad(lambda q: jaxlcp.solve(J @ J.T, q, z0=z0).z[0])(J @ v)
    assert np.isnan(impulse).all()


def test_a_small_sparse_matrix_is_no_different():
    op, v = jaxlcp.prepare(scipy.sparse.csr_array(LEGS @ LEGS.T)), -np.eye(3)[0]
    slope = jax.jacfwd(lambda v: v + LEGS.T @ jaxlcp.solve(op, LEGS @ v).z)(v)
    np.testing.assert_allclose(slope, 0, atol=1e-12)


def slide(friction, speed, steps=40, dt=0.05):
    """How far a flat block on two feet gets in a plane, by Stewart and Trinkle's steps."""
    normals = np.array([[0, 1, -1.0], [0, 1, 1]])
    J = np.vstack([normals, np.tile([[1, 0, 0.2], [-1, 0, -0.2]], (2, 1))])
    rubs = np.vstack([np.zeros((2, 2)), np.eye(2).repeat(2, axis=0)])
    A = jnp.block([[J @ J.T, rubs], [friction * np.eye(2, 6) - rubs.T, jnp.zeros((2, 2))]])

    def step(state, _):
        x, v, z = state
        v = v.at[1].add(-10 * dt)
        z = jaxlcp.solve(A, jnp.pad(J @ v, (0, 2)), z0=z).z
        v += J.T @ z[:6]
        return (x + dt * v[0], v, z), None

    return jax.lax.scan(step, (0.0, speed * jnp.eye(3)[0], jnp.zeros(8)), length=steps)[0][0]


@pytest.mark.slow
@pytest.mark.defaults
def test_the_sliding_distance_and_its_gradient():
    speeds, friction, dt = np.array([1.1, 2.3, 3.5]), 0.4, 0.05
    both = jax.jit(jax.vmap(jax.value_and_grad(slide, (0, 1)), (None, 0)))
    distances, (by_friction, by_speed) = both(friction, speeds)
    # The speed falls by μg·dt in each of k steps, and then the block sticks.
    k = np.floor(speeds / (friction * 10 * dt))
    by_formula = -10 * dt**2 * k * (k + 1) / 2
    np.testing.assert_allclose(distances, k * dt * speeds + friction * by_formula, rtol=1e-4)
    np.testing.assert_allclose([by_friction, by_speed], [by_formula, k * dt], rtol=1e-4)


@pytest.mark.parametrize(("dtype", "weight"), [("f8", 1e-14), ("f4", 1e-6)])
def test_a_small_objective_changes_no_slope(dtype, weight):
    """The point of x ≥ 0 and Σx ≥ 1 that is nearest to p moves along an edge."""
    A = np.block([[weight * np.eye(3), -np.ones((3, 1))], [np.ones(3), 0]]).astype(dtype)

    def nearest(p):
        return jaxlcp.solve(A, jnp.append(-weight * p, -1).astype(dtype)).z[:3]

    slopes = jax.jacfwd(nearest)(np.array([0.1, -0.9, 0.4], dtype))
    np.testing.assert_allclose(slopes, [[0.5, 0, -0.5], [0, 0, 0], [-0.5, 0, 0.5]], atol=1e-4)


def test_a_string_that_lies_on_a_high_floor_stays_there():
    """Its w is a ten-thousandth of the terms of Az, and its matrix is soft, but not singular."""
    A = (2 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)).astype("f4")
    floor = np.full(50, 2, "f4")
    slope = jax.grad(lambda q: jaxlcp.solve(A, q, lower=floor).z.sum())(4e-4 - A @ floor)
    assert not slope.any()


@pytest.mark.parametrize(("dtype", "least", "atol"), [("f8", 1e-14, 1e-4), ("f4", 1e-6, 1e-2)])
def test_a_box_that_is_all_but_level_stays_put(dtype, least, atol):
    """On two of its corners it is held in the last freedom by its tilt alone. Its ties are many."""
    corners = np.array([(x, y, -0.2) for x in (-1, 1) for y in (-1, 1)])
    sideways = np.tile(np.vstack([np.eye(2, 3), -np.eye(2, 3)]), (4, 1))
    along, corner = np.vstack([np.eye(3)[[2] * 4], sideways]), np.r_[:4, np.arange(4).repeat(4)]
    rubs = np.vstack([np.zeros((4, 4)), np.eye(4).repeat(4, axis=0)])
    on_two = np.eye(24)[1:3].sum(axis=0) / 2

    def speed(free, tilt):
        arms = corners + jnp.cross(tilt, corners)
        J = jnp.hstack([along, jnp.cross(arms[corner], along)])
        A = jnp.block([[J @ J.T, rubs], [0.4 * np.eye(4, 20) - rubs.T, np.zeros((4, 4))]])
        z = jaxlcp.solve(A, jnp.pad(J @ free, (0, 4)), z0=on_two).z
        return (free + J.T @ z[:20]) @ np.arange(1.0, 7)

    sizes = np.geomspace(least, 3e-3, 4000)[:, None]
    small = (sizes * np.random.default_rng(0).normal(size=(4000, 9))).astype(dtype)
    with jax.enable_x64(dtype == "f8"):
        slopes = jax.jit(jax.vmap(jax.grad(speed)))(small[:, 3:] - np.eye(6)[2], small[:, :3])
    np.testing.assert_allclose(slopes, 0, atol=atol)
