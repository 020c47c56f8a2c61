"""What a server or a long loop needs: threads that end, few programs, and a way to stop."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlcp
from jaxlcp import Status, gallery
from jaxlcp._solve.executors import sliced
from jaxlcp._solve.monitor import Monitor
from jaxlcp._support import lapack_batches, programs

from .lowering import compiled_programs
from .process import run_python

THREADS = """
import concurrent.futures, sys, jaxlcp
A, q, lower = jaxlcp.gallery.heston(40)
for _ in range(12):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert all(pool.map(lambda _: jaxlcp.solve(A, q, lower=lower).converged, range(2)))
assert "rslab" in sys.modules
"""

NO_ROOM = """
import psutil, resource, jaxlcp
A, q, lower = jaxlcp.gallery.cantilever_3d(6)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 25_000_000,) * 2)
status = jaxlcp.solve(A, q, lower=lower).status
assert status in (jaxlcp.Status.CONVERGED, jaxlcp.Status.OUT_OF_MEMORY)
"""

NO_BUFFER_CALLBACK = """
import sys
sys.modules["jax.experimental.buffer_callback"] = None
import jax, jaxlcp, numpy as np, scipy.sparse.linalg
A = scipy.sparse.linalg.aslinearoperator(2 * np.eye(3, dtype="f4"))
assert np.allclose(jax.jit(lambda q: jaxlcp.solve(A, q).z)(-np.ones(3, "f4")), 0.5)
"""

SIDE_BY_SIDE = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jaxlcp, numpy as np
from jaxlcp._operators import solve_dense
As, qs = (x.astype("f4") for x in jaxlcp.gallery.definite_batch(1000, 60))
twice = jax.vmap(lambda A, q: solve_dense(A, q) + solve_dense(2 * A, 2 * q))
right = 2 * np.linalg.solve(As, qs[..., None])[..., 0]
for solve, batch in (twice, (1000,)), (jax.vmap(twice), (500, 2)), (jax.vmap(twice), (2, 500)):
    solve = jax.jit(solve)
    for _ in range(10):
        x = solve(As.reshape(*batch, 60, 60), qs.reshape(*batch, 60)).reshape(qs.shape)
        np.testing.assert_allclose(x, right, atol=1e-3 * abs(right).max())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cores cannot be chosen")
@pytest.mark.skipif(not lapack_batches._SPREADS, reason="this jaxlib keeps a batch on one thread")
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_two_batches_side_by_side_do_not_wait_for_each_other(platform, monkeypatch):
    monkeypatch.setenv("JAXLCP_PLATFORM", platform)
    run_python(SIDE_BY_SIDE)


def test_pools_of_threads_come_and_go():
    run_python(THREADS)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")
@pytest.mark.slow
def test_less_room_than_a_buffer_of_blas_neither_hangs_nor_aborts():
    run_python(NO_ROOM)


@pytest.mark.slow
def test_callbacks_outlive_an_experimental_module():
    run_python(NO_BUFFER_CALLBACK)


def test_a_product_with_new_numbers_needs_no_new_program():
    def step(dt):
        op = jaxlcp.matrix_free(lambda _, v: v + dt * (v - jnp.roll(v, 1) / 2), 50, None)
        np.testing.assert_allclose(jaxlcp.solve(op, -np.ones(50)).z, 1 / (1 + dt / 2), rtol=1e-7)

    step(0.1)
    with compiled_programs() as names:
        step(0.3)
    assert names == []


@pytest.mark.slow
def test_a_bare_vmap_compiles_once():
    As, qs = gallery.definite_batch(3, 4)
    jax.vmap(jaxlcp.solve)(As, qs)
    with compiled_programs() as names:
        assert np.asarray(jax.vmap(jaxlcp.solve)(As, -qs).converged).all()
    assert names == []


def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(programs, "_PROGRAMS", programs._Programs())
    double, client = programs.jit(lambda x: 2 * x), jax.devices()[0].client
    before, alive = len(client.live_executables()), []
    for n in range(3 * programs.MOST):
        assert np.asarray(double(np.ones(n + 1)))[0] == 2
        alive.append(len(client.live_executables()))
    assert max(alive) - before <= programs.MOST


@pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")
@pytest.mark.parametrize("method", [None, jaxlcp.ActiveSet()], ids=repr)
def test_a_large_batch_goes_in_groups_and_stops_between_them(monkeypatch, method):
    A, qs = gallery.definite_batch(1, 6)[0][0], np.random.default_rng(0).normal(size=(23, 6)) - 1
    whole = jaxlcp.solve(A, qs, method)
    in_groups, groups = sliced.in_groups, itertools.count()

    def in_fives(run, too_late, data, earlier, _, monitor):
        def counted(*arguments):
            found = run(*arguments)
            if next(groups) == 6:  # The second group of the second solve.
                monkeypatch.setattr(Monitor, "remaining", 0.0)
            return found

        return in_groups(counted, too_late, data, earlier, 5, monitor)

    monkeypatch.setattr(sliced, "in_groups", in_fives)
    np.testing.assert_allclose(jaxlcp.solve(A, qs, method).z, whole.z, atol=1e-12)
    cut = jaxlcp.solve(A, qs, method, time_limit=1000)
    assert cut.status.tolist() == [Status.CONVERGED] * 10 + [Status.TIME_LIMIT] * 13
    np.testing.assert_allclose(cut.z, whole.z * (np.arange(23) < 10)[:, None], atol=1e-12)
    np.testing.assert_allclose(cut.w, cut.z @ A.T + qs, atol=1e-12)


@pytest.mark.filterwarnings("ignore::jaxlcp.ConvergenceWarning")
def test_only_the_group_of_a_hard_member_goes_on_to_a_later_stage(monkeypatch):
    A, qs = gallery.definite_batch(1, 6)[0][0], np.random.default_rng(0).normal(size=(23, 6)) - 1
    A[0], A[:, 0], qs[:, 0], qs[7, 0] = 0, 0, 1, -1  # The first w is the first q, whatever z is.
    in_groups, in_slices, seen = sliced.in_groups, sliced.SlicedExecutor._in_slices, []

    def watched(call, stage, data, earlier):
        seen.append(np.asarray(data.q))
        return in_slices(call, stage, data, earlier)

    monkeypatch.setattr(sliced, "in_groups", lambda *a: in_groups(*a[:4], 5, a[5]))
    monkeypatch.setattr(sliced.SlicedExecutor, "_in_slices", watched)
    found = jaxlcp.solve(A, qs)
    assert found.status[7] == Status.INFEASIBLE and found.converged.sum() == 22
    assert seen and all(np.array_equal(q, qs[5:10]) for q in seen)
