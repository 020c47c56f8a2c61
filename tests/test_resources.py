"""Memory and threads: limits are respected, and what a solve takes it gives back."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.sparse.linalg
import threadpoolctl

import jaxlcp
from jaxlcp import Status, gallery
from jaxlcp._linear import OneThread
from jaxlcp._linear.amg.preconditioned import Preconditioned
from jaxlcp._linear.host import memory
from jaxlcp._linear.host.band import Band
from jaxlcp._linear.host.dense import Dense
from jaxlcp._linear.host.iterative import Iterative
from jaxlcp._linear.host.simplicial import Simplicial
from jaxlcp._linear.host.superlu import SuperLU
from jaxlcp._linear.host.supernodal import Supernodal
from jaxlcp._solve.executors import sliced

from . import reference as ref
from .process import run_python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")


def lacking(*_, **__):
    raise MemoryError


@pytest.mark.parametrize(
    ("groups", "files", "left"),
    [
        ("0::/", {"memory.max": "900", "memory.current": "300"}, 600),
        (
            "0::/pod/job",
            {
                "pod/job/memory.max": "max",
                "pod/job/memory.current": "100",
                "pod/memory.max": "900",
                "pod/memory.current": "800",
                "pod/memory.stat": "active_file 7\ninactive_file 250",
            },
            357,
        ),
        ("0::/", {"memory.max": "900", "memory.high": "500", "memory.current": "300"}, 200),
        (
            "5:cpu:/other\n4:memory:/docker/not-mounted\n0::/",
            {"memory/memory.limit_in_bytes": "900", "memory/memory.usage_in_bytes": "500"},
            400,
        ),
    ],
    ids=["version 2", "a parent's limit", "a soft limit", "version 1"],
)
def test_a_containers_limit_is_found(tmp_path, monkeypatch, groups, files, left):
    for name, text in (files | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available() == left


LIMITED = """
import resource, numpy as np, scipy.sparse as sp, jaxlcp
from jaxlcp._linear import choose
from jaxlcp._linear.host import memory
line = sp.diags_array([-1, 2.0, -1], offsets=[-1, 0, 1], shape=(40, 40))
A, q = sp.kronsum(sp.kronsum(line, line), line), -np.ones(40**3)
jaxlcp.solve(np.eye(200) + 1, -np.ones(200))  # BLAS takes its buffers now.
for kind, key in ((resource.RLIMIT_DATA, "VmData:"), (resource.RLIMIT_AS, "VmSize:")):
    used = 1024 * int(open("/proc/self/status").read().split(key)[1].split()[0])
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 120_000_000, before[1]))
    assert 1e8 < memory.available() < 1.3e8
    op = jaxlcp.prepare(A, jaxlcp.ActiveSet())
    solution = jaxlcp.solve(op, q, jaxlcp.ActiveSet())
    assert op._derive(choose).seconds == np.inf
    assert solution.converged and abs(A @ solution.z + q).max() < 1e-8
    resource.setrlimit(kind, before)
"""


@on_linux
@pytest.mark.slow
def test_the_limits_of_the_process_lead_to_a_leaner_solver():
    run_python(LIMITED)


def test_superlu_says_in_its_own_way_that_memory_ran_out(monkeypatch):
    def splu(*_):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(scipy.sparse.linalg, "splu", splu)
    with pytest.raises(MemoryError):
        SuperLU(ref.banded(3, [0]).tocsr(), np.ones(3), 0).factor(np.ones(3, bool), np.zeros(3))


FACTORISATIONS = Band, Simplicial, Supernodal, Dense


@pytest.mark.parametrize("last", [Preconditioned, Iterative])
@pytest.mark.parametrize("kind", ["symmetric", "general", "narrow", "dense"])
def test_a_factorisation_that_runs_out_gives_way_to_a_leaner_one(monkeypatch, kind, last):
    for failing in {*FACTORISATIONS, Preconditioned} - {last}:
        monkeypatch.setattr(failing, "factor", lacking)
    rng = np.random.default_rng(0)
    A = ref.dominant(ref.banded(1100, [-9 if kind == "narrow" else -33, -1, 1, 4]), rng)
    A = {"symmetric": A @ A.T, "dense": ref.dense(A)[:200, :200]}.get(kind, A)
    q, z = ref.planted(A, rng)
    solution = jaxlcp.solve(A, q, jaxlcp.ActiveSet())
    assert solution.converged
    np.testing.assert_allclose(solution.z, z, atol=1e-9)


def test_a_dense_matrix_needs_room_for_only_one_copy(monkeypatch):
    rng, n = np.random.default_rng(0), 1200
    A = np.eye(n) + rng.normal(size=(n, n)) / n
    q, z = ref.planted(A, rng)
    monkeypatch.setattr(memory, "available", lambda: A.nbytes)
    np.testing.assert_allclose(jaxlcp.solve(A, q).z, z, atol=1e-12)
    monkeypatch.setattr(memory, "available", lambda: A.nbytes / 2)
    with pytest.warns(jaxlcp.ConvergenceWarning, match="memory ran out"):
        assert jaxlcp.solve(A, q).status is Status.OUT_OF_MEMORY


def test_what_the_device_has_no_room_for_is_solved_on_the_host(monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.")

    monkeypatch.setattr(sliced, "run_slice", exhausted)
    batch = jaxlcp.solve([[2, 1], [1, 2]], [[-4, 1], [-3, -3]])
    np.testing.assert_allclose(batch.z, [[2, 0], [1, 1]], atol=1e-14)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_when_every_solver_runs_out_the_status_says_so(monkeypatch, dtype):
    for failing in (*FACTORISATIONS, Preconditioned, Iterative):
        monkeypatch.setattr(failing, "factor", lacking)
    A, q, lower = (x.astype(dtype) for x in gallery.beam(1100))
    with pytest.warns(jaxlcp.ConvergenceWarning, match="memory ran out"):
        solution = jaxlcp.solve(A, q, lower=lower, history=True)
    assert solution.status is Status.OUT_OF_MEMORY and solution.z.dtype == dtype
    assert solution.residual == pytest.approx(ref.residual(A, q, solution.z, lower), 1e-5)
    assert solution.history[-1] == solution.residual


def blas_threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


@pytest.mark.parametrize("first_ends_first", [True, False])
def test_overlapping_solves_restore_the_threads_of_blas(first_ends_first):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as two:
        threads, limits = (one, two), (OneThread(), OneThread())

        def do(i, work, *arguments):
            return threads[i].submit(work, *arguments).result()

        before = [do(i, blas_threads) for i in (0, 1)]
        if max(before[0], default=1) == 1:
            pytest.skip("BLAS has only one thread here")
        early, late = (0, 1) if first_ends_first else (1, 0)
        for i in (0, 1):
            do(i, limits[i].claim)
            assert do(i, blas_threads) == {1}
        do(early, limits[early].close)
        do(late, limits[late].claim)
        assert do(late, blas_threads) == {1}
        do(late, limits[late].close)
        assert [do(i, blas_threads) for i in (0, 1)] == before
