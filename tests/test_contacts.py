"""The operator J M⁻¹ Jᵀ: its input, its default solve and its derivatives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlcp
from jaxlcp import PSOR, Coulomb, Status, contacts

from . import reference as ref
from .lowering import compiled_programs
from .marks import slow

COLOURED = PSOR(ordering="multicolour")
J, BODIES, MASSES, Q = ref.scene(6, 3, d=2, k=3)


def changed(x, index, value):
    x = np.array(x)
    x[index] = value
    return x


@pytest.mark.defaults
@pytest.mark.parametrize(("d", "blocks"), [(1, False), (2, True), (3, False)])
def test_an_eager_solve_agrees_with_enumeration_and_compiles_nothing(d, blocks):
    J, bodies, masses, q = ref.scene(9 // d + 1, 3, d, 4, blocks)
    compliance = np.linspace(0.1, 0.2, len(J))
    A, response = ref.delassus(J, bodies, masses, compliance.repeat(d))
    op = pickle.loads(pickle.dumps(contacts(J, bodies, masses, compliance)))
    with compiled_programs() as names:
        z = jaxlcp.solve(op, q).z
    assert not names
    np.testing.assert_allclose(z, ref.enumerate_solution(A, q, 0 * q, q + np.inf), atol=1e-9)
    np.testing.assert_allclose(1 * op.velocity_change(z).ravel(), response @ z, atol=1e-12)


@pytest.mark.parametrize("slots", [slow(8), 90], ids=["assembled", "by products"])
@pytest.mark.parametrize("mu", [slow(None), 0.4])
def test_a_traced_solve(slots, mu):
    J, bodies, masses, q = ref.scene(slots, slots, blocks=True)
    A, _ = ref.delassus(J, bodies, masses, 0.01)

    @jax.jit
    def solve(J, bodies, masses, q):
        return jaxlcp.solve(contacts(J, bodies, masses, 0.01), q, friction=mu and Coulomb(mu))

    solution = solve(J, bodies, masses, q)
    z = np.asarray(solution.z)
    assert solution.converged
    if mu is None:
        assert abs(np.minimum(z, A @ z + q)).max() < 1e-6
    else:
        assert ref.obeys_coulomb(A, q, np.full(slots, mu), z)
    assert solve(J, changed(bodies, (0, 1), slots), masses, q).status == Status.INVALID_INPUT


@pytest.mark.parametrize("name", ["J", "bodies", "inverse_mass", "compliance"])
def test_any_one_array_may_be_traced(name):
    J, bodies, masses, q = ref.scene(90, 90)
    given = {"J": J, "bodies": bodies, "inverse_mass": masses, "compliance": 0.1}
    z = jax.eval_shape(lambda x: jaxlcp.solve(contacts(**given | {name: x}), q).z, given[name])
    assert (z.shape, z.dtype) == (q.shape, q.dtype)


def test_what_an_empty_slot_or_the_world_holds_is_never_read():
    littered = np.where(BODIES[..., None, None] < 0, np.nan, J)
    q, z0, lower = (changed(v, [2, 3], [-1, np.nan]) for v in (Q, 0 * Q, 0 * Q))
    options = {"z0": z0, "lower": changed(lower, 3, 1.0)}
    clean = contacts(J, BODIES, MASSES, 0.1)
    for op in contacts(littered, BODIES, MASSES, 0.1), clean.with_values(littered):
        for run, more in (jaxlcp.solve, ()), (jaxlcp.unroll, (COLOURED, 3)):
            found = run(op, q, *more, **options)
            assert not found.z[2:4].any() and not found.w[2:4].any()
            np.testing.assert_allclose(found.z, run(clean, Q, *more).z, atol=1e-12)


@pytest.mark.parametrize(("slots", "count"), [(0, 2), slow(2, 0)])
def test_nothing_but_empty_slots(slots, count):
    op = contacts(np.ones((slots, 2, 3, 6)), np.full((slots, 2), -1), np.ones((count, 6)))
    q, law = -np.ones(3 * slots), Coulomb(0.5)
    for found in jaxlcp.solve(op, q, friction=law), jaxlcp.unroll(op, q, COLOURED, 2, friction=law):
        assert found.z.shape == q.shape and not found.z.any()
    np.testing.assert_array_equal(op.velocity_change(q), np.zeros((count, 6)))


BAD_VALUES = {
    "bodies must be from -1 to 2; found 3": {"bodies": changed(BODIES, (4, 0), 3)},
    "bodies must be from -1 to 2; found -2": {"bodies": changed(BODIES, (1, 1), -2)},
    "found 4294967296": {"bodies": changed(BODIES, (4, 0), 2**32)},
    "inverse_mass must not be negative": {"inverse_mass": changed(MASSES, (2, 1), -1e-9)},
    "inverse_mass must be finite": {"inverse_mass": changed(MASSES, (2, 1), np.inf)},
    "J must be finite": {"J": changed(J, (2, 1, 0, 0), np.nan)},
    "compliance must not be negative": {"compliance": -0.1},
}
BAD_SHAPES = {
    r"J must have shape .* use jax.vmap": {"J": J[None]},
    r"bodies must have shape \(6, 2\)": {"bodies": BODIES[:5]},
    "bodies must hold integers": {"bodies": 1.0 * BODIES},
    r"inverse_mass must have shape \(bodies, 3\)": {"inverse_mass": MASSES[:, :2]},
    "compliance must have one of the shapes": {"compliance": np.ones(5)},
}
GOOD = {"J": J, "bodies": BODIES, "inverse_mass": MASSES, "compliance": 0.1}


@pytest.mark.parametrize(("words", "change"), (BAD_VALUES | BAD_SHAPES).items())
def test_bad_input_is_named(words, change):
    with pytest.raises((ValueError, TypeError), match=words):
        contacts(**GOOD | change)


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_bodies_of_any_integer_type_keep_their_meaning(array):
    def changes(pair, dtype):
        """A new J is not read on the world's side, so that has to be known too."""
        op = contacts(np.ones((1, 2, 1, 1)), array([pair], dtype), np.ones((300, 1)))
        return np.flatnonzero(op.with_values(np.ones((1, 2, 1, 1))).velocity_change([1.0])).tolist()

    assert changes([7, -1], "int8") == [7] and changes([7, 255], "uint8") == [7, 255]
    for body, dtype in (2**32 - 1, "uint32"), (2**32, "uint64"), (2**32 - 1, "int64"):
        with pytest.raises(ValueError, match=f"from -1 to 299; found {body}"):
            changes([7, body], dtype)


def test_bad_traced_input_spoils_only_its_own_member():
    @jax.jit
    @jax.vmap
    def run(given):
        op = contacts(**given)
        return jaxlcp.solve(op, Q, COLOURED).status, jaxlcp.unroll(op, Q, COLOURED, 2).residual

    members = [GOOD, *(GOOD | change for change in BAD_VALUES.values())]
    status, residual = run(jax.tree.map(lambda *x: np.stack(x), *members))
    assert status.tolist() == [Status.CONVERGED] + [Status.INVALID_INPUT] * len(BAD_VALUES)
    assert np.isfinite(residual[0]) and np.isnan(residual[1:]).all()


def test_what_does_not_fit_the_operator_is_refused():
    op = contacts(**GOOD)
    with pytest.raises(ValueError, match="dimension 3, but J has 2 rows"):
        jaxlcp.solve(op, Q, friction=Coulomb(0.5))
    with pytest.raises(TypeError, match=r"needs the entries of A.* PSOR"):
        jaxlcp.solve(op, Q, jaxlcp.Lemke())
    with pytest.raises(ValueError, match=r"z must have shape \(12,\)"):
        op.velocity_change(Q[:6])


def test_a_hub_is_not_assembled_but_a_fixed_one_is():
    bodies = np.c_[np.zeros(3000, int), np.arange(1, 3001)]
    J, q, masses = np.ones((3000, 2, 1, 1)), -np.ones(3000), np.ones((3001, 1))
    assert "no entries" in jaxlcp.explain(contacts(J, bodies, masses), q)
    assert "3,000 entries" in jaxlcp.explain(contacts(J, bodies, changed(masses, 0, 0)), q)


@pytest.mark.slow
def test_a_slope_by_products_does_not_depend_on_the_units():
    J, bodies, masses, q = ref.scene(90, 90)
    units = (1000 ** np.random.default_rng(0).uniform(-1, 1, 90)).repeat(3)

    @jax.jit
    @jax.grad
    def slope(mu, units):
        op = contacts(J * units.reshape(90, 1, 3, 1), bodies, masses, 0.01 * units**2)
        return units @ jaxlcp.solve(op, units * q, friction=Coulomb(mu)).z

    assert slope(0.4, units) == pytest.approx(float(slope(0.4, units**0)), 1e-6)


def on_a_line(run, slots, mu, blocks):
    """The loss as J, the masses, the compliance, q and μ all move. Blocks become unsymmetric."""
    *given, q = ref.scene(slots, slots, blocks=blocks)
    J, bodies, masses = given
    rng = np.random.default_rng(1)
    dJ, d_masses, dq, weights = (rng.normal(size=x.shape) for x in (J, masses, q, q))

    def loss(t):
        op = contacts(J + t * dJ, bodies, masses + (0.01 + t) * d_masses, 0.1 + t)
        found = run(op, q + t * dq, friction=mu and Coulomb(mu + t))
        return weights @ found.z + jnp.sum(op.velocity_change(found.z) ** 2) + found.w[0]

    return loss


def swept(op, q, friction):
    method = PSOR(1.1, 0.1, "multicolour", extrapolation=0.5)
    return jaxlcp.unroll(op, q, method, 4, friction=friction)


def solved(op, q, friction):
    return jaxlcp.solve(op, q, friction=friction, rtol=1e-12)


@pytest.mark.parametrize(
    ("run", "slots", "mu", "blocks", "transform"),
    [
        (swept, 30, 0.4, False, jax.jit),
        slow(swept, 30, None, True, jax.jit),
        slow(solved, 8, 0.4, False, jax.jit),
        slow(solved, 90, 0.4, True, jax.jit),
        slow(solved, 90, None, False, jax.jit),
        slow(solved, 90, 0.4, True, lambda f: f),
    ],
)
def test_slopes_agree_with_differences(run, slots, mu, blocks, transform):
    both = transform(jax.value_and_grad(on_a_line(run, slots, mu, blocks)))
    (below, _), (_, slope), (above, _) = map(both, (-1e-6, 0.0, 1e-6))
    assert slope == pytest.approx(float(above - below) / 2e-6, 1e-4)
