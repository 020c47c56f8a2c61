"""`solve_nonlinear` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlcp import Status, gallery, solve_nonlinear

from .marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")

OLIGOPOLY = gallery.cournot()


def slope(f, x, h=1e-5):
    return (f(x + h) - f(x - h)) / (2 * h)


def loss(solution):
    return jnp.sum(solution.z**2) + solution.w.sum()


def by_args(t):
    """The first two firms are priced out, where their slopes are infinite."""
    args = {"cost": t * np.array([100, 80, 6, 4, 2]), "beta": t * OLIGOPOLY["args"]["beta"]}
    return loss(solve_nonlinear(**OLIGOPOLY | {"args": OLIGOPOLY["args"] | args}))


def by_closure_and_bounds(t):
    def F(z, args):
        return OLIGOPOLY["F"](z, args) + jnp.sin(t)

    return loss(solve_nonlinear(**OLIGOPOLY | {"F": F}, lower=38 * t * t, upper=42 * t))


def by_sparse(t):
    film = gallery.soap_film(17)
    return loss(solve_nonlinear(**film | {"args": t, "lower": t * film["lower"]}))


@pytest.mark.parametrize("f", [by_args, slow(by_closure_and_bounds), slow(by_sparse)])
def test_both_modes_agree_with_differences(f):
    expected = slope(f, 1.0)
    np.testing.assert_allclose([jax.grad(f)(1.0), jax.jacfwd(f)(1.0)], expected, 1e-6)


@pytest.mark.parametrize("f", [slow(by_args), slow(by_closure_and_bounds)])
def test_second_derivatives_agree_with_differences(f):
    np.testing.assert_allclose(jax.hessian(f)(1.0), slope(jax.grad(f), 1.0), 1e-5)


@pytest.mark.slow
def test_a_ratio_of_prices_has_its_derivative_though_the_jacobian_is_singular():
    def ratio(share):
        """It is ⅔·share/(1 − share)."""
        z = solve_nonlinear(**gallery.mathiesen() | {"args": share}).z
        return z[1] / z[2]

    np.testing.assert_allclose([jax.grad(ratio)(0.9), jax.jacfwd(ratio)(0.9)], 200 / 3, 1e-6)


def cube_root(t, **options):
    return solve_nonlinear(lambda z, t: z**3 - t, np.ones(1), t, **options).z[0]


@pytest.mark.slow
def test_a_second_derivative_through_a_scan_is_right_and_a_third_is_not_finite():
    def twice(t):
        return jax.lax.scan(lambda t, _: (cube_root(t), None), t, length=2)[0]

    second = jax.jit(jax.grad(jax.grad(twice)))(2.0)
    assert second == pytest.approx(-8 / 81 * 2 ** (1 / 9 - 2))
    assert not np.isfinite(jax.jacfwd(jax.jacfwd(jax.jacfwd(cube_root)))(2.0))


def test_what_does_not_vary_may_have_an_infinite_slope():
    def root(t):
        return solve_nonlinear(lambda z, a: z**3 - a[0] - jnp.sqrt(a[1]), [1], (t, 0.0)).z[0]

    assert jax.grad(root)(8.0) == pytest.approx(1 / 12)


def test_forward_mode_through_a_loop_that_has_no_reverse_mode():
    def F(z, t):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * z), (0, z))[1] - t

    assert jax.jacfwd(lambda t: solve_nonlinear(F, [1], t).z[0])(8.0) == pytest.approx(1 / 12)


def test_a_weak_entry_that_the_pattern_lacks_leaves_the_answer_right_and_the_derivative_nan():
    def first(t):
        solution = solve_nonlinear(
            lambda z, t: z * z + 1e-7 * z[::-1] - t, np.ones(2), t, sparsity=np.eye(2)
        )
        return solution.z[0]

    value, gradient = jax.value_and_grad(first)(4.0)
    assert value == pytest.approx(2 - 5e-8, 1e-12) and np.isnan(gradient)


@pytest.mark.slow
def test_an_entry_that_is_zero_only_at_the_solution_counts_in_a_second_derivative():
    def first(t):
        def F(z, t):
            return jnp.stack([z[0] - t * z[1], z[1] - 1 - t])

        return solve_nonlinear(F, np.ones(2), t, lower=-np.inf, sparsity=np.eye(2)).z[0]

    assert jax.hessian(first)(0.0) == pytest.approx(2)


@pytest.mark.defaults
def test_a_jitted_batch_with_failures_stays_within_its_bounds():
    seen = []

    def solve(t, upper, coupling):
        def F(z, t):
            jax.debug.callback(lambda *x: seen.append(x), z, upper)
            return t * jnp.log(z) - 1 + coupling * z[::-1]

        start = np.float32([0, 9])
        solution = solve_nonlinear(F, start, t, upper=upper, sparsity=np.eye(2), history=True)
        return solution.z.sum(), solution

    members = [(1, 9, 0), (0.5, 4, 0), (0, np.inf, 0), (np.nan, 9, 0), (1, -1, 0), (1, 9, 1)]
    batch = jax.jit(jax.vmap(jax.grad(solve, (0, 1), has_aux=True)))
    slopes, found = batch(*np.float32(members).T)
    failures = [Status.NO_SOLUTION_FOUND] + 3 * [Status.INVALID_INPUT]
    assert found.status.tolist() == 2 * [Status.CONVERGED] + failures
    np.testing.assert_allclose(found.z[:2, 0], [np.e, 4], 1e-6)
    expected = [[-2 * np.e, 0] + 4 * [np.nan], [0, 2] + 4 * [np.nan]]
    np.testing.assert_allclose(slopes, expected, 1e-5)
    assert (np.isfinite(found.history[0]).sum(), found.z.dtype) == (found.iterations[0] + 1, "f4")
    jax.effects_barrier()
    assert seen and all(((z >= 0) & (z <= upper)).all() for z, upper in seen if upper > 0)


@pytest.mark.slow
def test_a_jitted_mesh_with_the_hosts_solvers():
    film = gallery.soap_film(20)
    found = jax.jit(lambda load: solve_nonlinear(**film | {"args": load}, host_callback=True))(0.1)
    np.testing.assert_allclose(found.z, solve_nonlinear(**film).z, 1e-9)


def test_what_the_host_has_to_read_cannot_be_traced():
    with pytest.raises(TypeError, match="time_limit needs the host's clock"):
        jax.jit(lambda t: cube_root(t, time_limit=1))(1.0)
    with pytest.raises(TypeError, match="sparsity has to be analysed on the host"):
        jax.jit(lambda pattern: cube_root(1.0, sparsity=pattern))(np.eye(1))
