"""Batches, compilation, devices and processes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxlcp
from jaxlcp import Status
from jaxlcp._methods import parameters
from jaxlcp._solve.data import Data
from jaxlcp._solve.executors import program
from jaxlcp._solve.stopping.criterion import Tolerance
from jaxlcp._tuning import descent
from jaxlcp._tuning.objective import Batch
from jaxlcp._tuning.space import Space

from . import reference as ref
from .lowering import assert_lowers_for_cuda, scans
from .process import run_two_processes

A, QS = jaxlcp.gallery.obstacle_family(18, 4)
METHOD = jaxlcp.PSOR(1.6, ordering="multicolour")


def on_each_device(function):
    mesh, spec = jax.sharding.Mesh(jax.devices(), ("batch",)), PartitionSpec("batch")
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)


@pytest.mark.slow
def test_one_failing_member_spoils_nothing():
    blocks = [[[2, 1], [1, 2]], [[1, -1], [-1, 1]], [[1, 1], [1, 1]], [[np.nan, 0], [0, 1]]]
    batch = jax.jit(jax.vmap(lambda A: jaxlcp.solve(A, -np.ones(2))))(np.array(blocks))
    expected = [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED, Status.INVALID_INPUT]
    assert batch.status.tolist() == expected
    assert (batch.method[0], batch.iterations[0]) == ("Lemke", 2)
    np.testing.assert_allclose([batch.z[0].sum(), batch.z[2].sum()], [2 / 3, 1])
    assert "1 of 4 infeasible" in batch.message


@pytest.mark.slow
def test_a_sharded_batch_in_chunks_keeps_its_members_apart():
    rng, size, n = np.random.default_rng(0), 134, 64  # Two chunks, which need padding.
    G, qs = rng.normal(size=(size, n, n)), rng.normal(size=(size, n))
    As = G @ G.mT / n + 0.1 * np.eye(n)
    As[77], qs[77] = -np.eye(n), -1
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Explicit,))
    batch = jax.vmap(lambda A, q: jaxlcp.solve(A, q, upper=jnp.where(q < -2, 1, jnp.inf)))
    solution = batch(*jax.device_put((As, qs), NamedSharding(mesh, PartitionSpec("batch"))))
    assert {shard.data.shape for shard in solution.z.addressable_shards} == {(size // 2, n)}
    solution = jax.device_get(solution)
    good = np.arange(size) != 77
    assert solution.status[77] == Status.INFEASIBLE and np.all(solution.converged[good])
    assert set(solution.method[good]) == {"Lemke"}
    z, w = solution.z, np.einsum("kij,kj->ki", As, solution.z) + qs
    np.testing.assert_allclose(
        z[good], np.clip(z - w, 0, np.where(qs < -2, 1, np.inf))[good], 0, 1e-12
    )


def test_devices_that_meet_at_each_pivot_get_few_chunks(monkeypatch):
    monkeypatch.setattr(program, "_after_shortcut", lambda plan, first, *_: first)
    batch, arguments = jax.vmap(lambda A, q: jaxlcp.solve(A, q)), jaxlcp.gallery.definite_batch()
    (shared,) = scans(jax.make_jaxpr(batch)(*arguments))[1]
    (own,) = scans(jax.make_jaxpr(on_each_device(batch))(*arguments))[1]
    assert shared <= 16 < own


def test_under_shard_map_each_device_solves_its_own_hard_members():
    As, qs = jaxlcp.gallery.redundant_batch(62, 24)
    As[40], qs[40] = -np.eye(24), -1
    found = jax.device_get(jax.jit(on_each_device(jax.vmap(jaxlcp.solve)))(As, qs))
    good = np.arange(62) != 40
    assert found.status[40] == Status.INFEASIBLE and found.converged[good].all()
    w = np.einsum("kij,kj->ki", As, found.z) + qs
    np.testing.assert_allclose(np.minimum(found.z, w)[good], 0, atol=1e-10)


@pytest.mark.slow
def test_vmap_over_values_and_parameters_inside_scan_and_grad():
    op, scales, omegas = jaxlcp.prepare(A), np.array([1.0, 2.0]), np.array([1.2, 1.6])

    def total(scale, omega):
        def step(z, q):
            method = jaxlcp.PSOR(omega, ordering="multicolour")
            z = jaxlcp.solve(op.with_values(scale * op.values), q, method, z0=z).z
            return z, z.sum()

        return jax.lax.scan(step, jnp.zeros(A.shape[0]), QS)[1].sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(scales, omegas)
    expected = jaxlcp.solve(A, QS, METHOD).z.sum()  # z is inversely proportional to A.
    np.testing.assert_allclose(values, expected / scales, 1e-6)
    np.testing.assert_allclose(slopes, -expected / scales**2, 1e-6)


def test_new_values_neither_compile_nor_leak(caplog):
    def solve(k):
        method = jaxlcp.PSOR([1, 1.1, np.float32(1.2)][k % 3], ordering="multicolour")
        jaxlcp.solve((1 + k) * A, QS[k % 4], method, atol=1e-3 / (1 + k), max_iterations=900 + k)

    solve(0)
    live = len(jax.live_arrays())
    with jax.log_compiles():
        for k in range(100):
            solve(k)
    assert not caplog.records
    assert len(jax.live_arrays()) <= live


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_sharded_batches_and_gradients(axis_type):
    if axis_type == AxisType.Explicit and jax.__version_info__ < (0, 10, 2):
        pytest.skip("before 0.10.2, JAX cannot batch a select over an explicit axis")
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(axis_type,))

    @jax.jit
    @jax.vmap
    def gradient(q):
        return jax.grad(lambda q: jnp.sum(jaxlcp.solve(A, q, METHOD).z ** 2))(q)

    spread = jax.device_put(QS, NamedSharding(mesh, PartitionSpec("batch")))
    with jax.set_mesh(mesh):
        sharded = gradient(spread)
        tuned = jaxlcp.tune(A, spread, budget=3, steps=3, rounds=1, max_iterations=3)
    assert isinstance(tuned.method.omega, jaxlcp.Schedule)
    expected = jaxlcp.unroll(A, QS, tuned.method, 3).residual
    np.testing.assert_allclose(tuned.residuals[1], expected)
    assert {shard.data.shape for shard in sharded.addressable_shards} == {(2, A.shape[0])}
    z = np.asarray(jaxlcp.solve(A, spread, METHOD).z)[3]
    free = z > 0
    expected = -2 * np.linalg.solve(ref.dense(A)[np.ix_(free, free)], z[free])
    np.testing.assert_allclose(np.asarray(sharded)[3, free], expected, 1e-6)


WORKER = """
import numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
import jaxlcp
A, qs = jaxlcp.gallery.obstacle_family(18, 4)
sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch"))
spread = jax.make_array_from_callback(qs.shape, sharding, lambda index: qs[index])
start = jaxlcp.PSOR(1.3, ordering="multicolour")
alone, together = (jaxlcp.tune(A, q, start, atol=1e-6, steps=4, rounds=1) for q in (qs, spread))
assert together.method.omega > 1.3 and np.isclose(together.method.omega, alone.method.omega)
(mine,) = together.after.z.addressable_shards
assert mine.data.shape[0] == 2 and np.allclose(mine.data, np.asarray(alone.after.z)[mine.index])
print(together)
options = {"lower": -0.1, "steps": 2, "rounds": 1}
alone, together = (jaxlcp.tune(A, q, fields=["omega"], **options) for q in (qs, spread))
assert np.isclose(together.method.omega, alone.method.omega)
options = {"budget": 6, "steps": 4, "rounds": 1, "time_limit": 1e6, "max_iterations": 9}
alone, together = (jaxlcp.tune(A, q, start, **options) for q in (qs, spread))
assert together.method != start and np.allclose(together.residuals, alone.residuals)
print(together)
"""


@pytest.mark.slow
def test_two_processes_agree_with_one():
    run_two_processes(WORKER)


@pytest.mark.parametrize("matrix", [A, A.toarray()], ids=["sparse", "dense"])
def test_solve_and_gradient_lower_for_cuda(matrix):
    assert_lowers_for_cuda(jax.grad(lambda q: jaxlcp.solve(matrix, q).z.sum()), QS[0])


@pytest.mark.parametrize("method", [jaxlcp.RATMMS(), METHOD])
def test_a_tuning_step_lowers_for_cuda(method):
    space = Space.around(method, parameters.given(method), QS.dtype, tied=False)
    stored = method._layout.compiled(jaxlcp.prepare(A), QS.dtype)
    batch, zero = Batch.of(stored, Data(QS), Tolerance(), np.ones(4, bool)), space.zero()

    def step(rate):
        stride, memory = descent.Stride(np.int32(8), rate, 0.9), descent.first_memory(None, zero)
        return descent.step(None, 9, space, batch, stride, zero, memory)

    assert_lowers_for_cuda(step, 0.1)


@pytest.mark.parametrize("n", [4, 130, 300])
@pytest.mark.slow
def test_vmap_over_no_problems(n):
    def loss(q):
        A = ref.banded(n, [-1, 0, 1]) if n == 300 else jnp.diag(q * q + 1)
        return jaxlcp.solve(A, q, z0=q).z.sum()

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.zeros((0, n)))
    assert value.shape == (0,) and slope.shape == (0, n)
