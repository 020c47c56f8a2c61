"""Each method takes the same steps on the host as compiled, and first calls compile nothing."""

import jax
import numpy as np
import pytest

import jaxlcp
from jaxlcp import _methods
from jaxlcp._linear import DenseLayout
from jaxlcp._methods.newton.interior_point import WatchfulInteriorPoint
from jaxlcp._solve.data import Data
from jaxlcp._solve.executors.driver import solve_eagerly
from jaxlcp._solve.executors.task import Task
from jaxlcp._solve.monitor import Monitor
from jaxlcp._solve.planning.plan import Plan, Stage
from jaxlcp._solve.stopping.criterion import Tolerance

from . import reference as ref
from .process import run_python


def in_both(method, layout, A, data, limit):
    stages = (Stage(method, layout, limit, 1000, host) for host in (True, False))
    plans = (
        Plan((stage,), limit, history=limit + 1, named=True, certifies=True) for stage in stages
    )
    return [solve_eagerly(Task(A, data, Tolerance(), plan), Monitor()) for plan in plans]


@pytest.mark.parametrize(
    "kind",
    [
        jaxlcp.ActiveSet,
        _methods.SemismoothNewton,
        jaxlcp.InteriorPoint,
        WatchfulInteriorPoint,
        jaxlcp.Lemke,
        _methods.LemkeRestarts,
        _methods.LemkePaths,
        _methods.PolishedPaths,
    ],
)
def test_direct_methods(kind):
    rng, n = np.random.default_rng(0), 6
    for _ in range(5):
        G, (lower, upper) = rng.normal(size=(n, n)), ref.mixed_bounds(n, rng)
        A, q = G @ G.T + 2 * np.eye(n) + (G - G.T) / 2, 3 * rng.normal(size=n)
        method, data = kind(), Data.of(q, lower, upper, None)
        host, compiled = in_both(method, DenseLayout(), jaxlcp.prepare(A), data, 60)
        assert isinstance(host.z, np.ndarray) and isinstance(compiled.z, jax.Array)
        assert host.converged and compiled.converged
        assert host.iterations == compiled.iterations
        expected = ref.enumerate_solution(A, q, lower, upper)
        np.testing.assert_allclose([host.z, compiled.z], [expected] * 2, atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [_methods.AdaptiveSOR(ordering="multicolour"), jaxlcp.Multigrid()],
    ids=["SOR", "cycles"],
)
def test_iterative_methods(method):
    A, q = jaxlcp.gallery.obstacle(18)
    host, compiled = in_both(method, method._layout, jaxlcp.prepare(A), Data(q), 99)
    assert host.converged and host.iterations == compiled.iterations
    np.testing.assert_allclose(host.history, compiled.history, 1e-4, 1e-13)


def test_a_solution_has_one_structure_whatever_ran():
    A, q = jaxlcp.gallery.obstacle(20)
    op = jaxlcp.prepare(A)
    traced = jax.eval_shape(lambda q: jaxlcp.solve(op, q), q)
    for solution in (jaxlcp.solve(A, q), jaxlcp.solve(op, q)):
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solution))
        same = jax.tree.map(lambda x, y: (x.shape, x.dtype) == (y.shape, y.dtype), solution, traced)
        assert all(jax.tree.leaves(same))


FIRST = """
import logging, jax, numpy as np, jaxlcp
compiled = []
logging.getLogger("jax").addHandler(type("Log", (logging.Handler,), {"emit": compiled.append})())
jax.config.update("jax_log_compiles", True)
for x64 in (False, True):
    jax.config.update("jax_enable_x64", x64)
    for n in (2, 31, 200):
        J = np.random.default_rng(n).normal(size=(n, n // 2))
        for dtype in ("f8", "f4"):
            q = J @ np.ones(n // 2) + np.arange(n) % 2
            assert jaxlcp.solve((J @ J.T).astype(dtype), q.astype(dtype)).converged
    assert jaxlcp.solve(*jaxlcp.gallery.obstacle(80)).converged
assert not compiled, compiled
jax.jit(abs)(1.0)
assert compiled
"""


def test_first_calls_compile_nothing():
    run_python(FIRST)
