"""The host's solvers inside a program: they end, they agree, and nothing is compiled twice."""

import os

import jax
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxlcp
from jaxlcp import gallery
from jaxlcp._linear.host import band
from jaxlcp._support import callback

from .counting import counted
from .process import run_python

ON_FEW_CORES = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{devices}])
import jax, numpy as np, scipy.sparse as sp, jaxlcp
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", {devices})
A = sp.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(200_000,) * 2)
op, qs = jaxlcp.prepare(A), np.sin(np.arange(400_000) / 50).reshape(2, -1)
mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
batch = jax.vmap(lambda q: jaxlcp.solve(op, 2 * q, jaxlcp.ActiveSet()).z)
specs = dict(in_specs=jax.P("batch"), out_specs=jax.P("batch"), check_vma=False)
for solve in (batch, jax.shard_map(batch, mesh=mesh, **specs)):
    z = np.asarray(jax.jit(solve)(jax.device_put(qs, jax.NamedSharding(mesh, jax.P("batch")))))
    assert abs(np.minimum(z, z @ A + 2 * qs)).max() < 1e-12
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="the cores cannot be chosen")
@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.slow
def test_a_callback_ends_when_every_core_waits_for_it(devices):
    run_python(ON_FEW_CORES.format(devices=devices))


@pytest.mark.parametrize("way", [callback._in_place, callback._by_copies])
def test_each_way_to_the_host_keeps_every_bit(way):
    x = np.pi * np.arange(6.0).reshape(2, 3)
    wanted = jax.ShapeDtypeStruct((3,), float), jax.ShapeDtypeStruct((), bool)
    found = jax.jit(jax.vmap(lambda x: way(lambda x: (-x, x[:, 0] > 0), wanted, x)))(x)
    assert found[0].tolist() == (-x).tolist() and found[1].tolist() == [False, True]


def test_eager_derivatives_compile_and_analyse_once(caplog, monkeypatch):
    A, q, lower = gallery.stopping(1100)
    op = jaxlcp.prepare(A)
    made = counted(monkeypatch, band.Band, "__init__")
    by_q = jax.grad(lambda q: jaxlcp.solve(op, q, lower=lower).z.sum())
    by_values = jax.grad(lambda v: jaxlcp.solve(op.with_values(v), q, lower=lower).z.sum())
    by_bound = jax.grad(lambda lower: jaxlcp.solve(A, q, lower=lower).z.sum())
    with jax.log_compiles():
        by_q(q), by_values(op.values), by_bound(lower)
        assert "Compiling" in caplog.text and made
        caplog.clear()
        _, moved = jax.block_until_ready((by_values(2 * op.values), by_bound(lower)))
        made.clear()
        gradient = jax.block_until_ready(by_q(q))
    assert "Compiling" not in caplog.text and not made

    free = np.asarray(jaxlcp.solve(op, q, lower=lower).z) > lower
    y = scipy.sparse.linalg.spsolve(A[free][:, free].T.tocsc(), np.ones(free.sum()))
    np.testing.assert_allclose(gradient[free], -y, 1e-7)
    np.testing.assert_allclose(moved, np.where(free, 0, 1 - y @ A[free]), 1e-7)
