"""One problem over several devices, and over two processes."""

import pytest

from .process import run_python, run_two_processes

SETUP = """
import math, re, jax.numpy as jnp, numpy as np, jaxlcp
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
m, n = 28, 28 * 28
A, q = jaxlcp.gallery.obstacle(m)
z = np.asarray(jaxlcp.solve(A, q).z)
free, adjoint = z > 0, np.zeros(n)
adjoint[free] = -2 * np.linalg.solve(A.toarray()[np.ix_(free, free)], z[free])

def laplacian(u):
    return (4 * u[1:-1, 1:-1] - u[:-2, 1:-1] - u[2:, 1:-1] - u[1:-1, :-2] - u[1:-1, 2:]).ravel()

def stencil(springs, v):
    return laplacian(jnp.pad(v.reshape(m, m), 1)) + springs * v

def spread(x, mesh):
    rows = jax.NamedSharding(mesh, jax.P("x"))
    return jax.make_array_from_callback(x.shape, rows, lambda index: x[index])

def assert_shards(x, expected):
    for shard in x.addressable_shards:
        assert shard.data.shape == (n // 4,)
        error = np.asarray(shard.data) - expected[shard.index]
        assert abs(error).max() < 1e-6 * abs(expected).max()

def run(function, *arguments):
    program = jax.jit(function).lower(*arguments).compile()
    shapes = re.findall(r"\\b(?:[fsu]\\d+|pred)\\[([\\d,]+)\\]", program.as_text())
    assert n // 4 <= max(math.prod(map(int, shape.split(","))) for shape in shapes) < n
    return program(*arguments)

def check(product, mesh, symmetric=True):
    op, load = jaxlcp.matrix_free(product, n, spread(0 * q, mesh), symmetric), spread(q, mesh)
    assert_shards(jaxlcp.solve(op, load).z, z)

    def loss(op, q):
        solution = jaxlcp.solve(op, q, upper=9.0)
        return (solution.z**2).sum(), solution

    (d_op, d_q), solution = run(jax.grad(loss, (0, 1), has_aux=True), op, load)
    assert solution.converged
    assert_shards(solution.z, z)
    assert_shards(d_q, adjoint)
    assert_shards(d_op.values, adjoint * z)
"""
FOUR = 'import jax; jax.config.update("jax_num_cpu_devices", 4)' + SETUP


@pytest.mark.slow
def test_a_stencil_over_four_devices():
    code = """
mesh = jax.sharding.Mesh(jax.devices(), ("x",))
check(stencil, mesh, symmetric=False)
constant = jaxlcp.matrix_free(stencil, n, 0.0, symmetric=True)
jaxlcp.solve(constant, q)  # What this learns of the operator must not enter the next program.
assert_shards(run(lambda q: jaxlcp.solve(constant, q), spread(q, mesh)).z, z)
"""
    run_python(FOUR + code)


def test_explicit_axes():
    code = """
mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Explicit,))
with jax.set_mesh(mesh):
    check(stencil, mesh)

@jax.shard_map(mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
def by_halos(springs, v):
    u = v.reshape(-1, m)
    above = jax.lax.ppermute(u[-1:], "x", [(i, i + 1) for i in range(3)])
    below = jax.lax.ppermute(u[:1], "x", [(i + 1, i) for i in range(3)])
    return laplacian(jnp.pad(jnp.concatenate([above, u, below]), [(0, 0), (1, 1)])) + springs * v

op = jaxlcp.matrix_free(by_halos, n, spread(0 * q, mesh), symmetric=True)
assert_shards(run(jaxlcp.solve, op, spread(q, mesh)).z, z)
"""
    run_python(FOUR + code)


@pytest.mark.slow
def test_two_processes():
    code = SETUP + 'check(stencil, jax.sharding.Mesh(jax.devices(), ("x",)))'
    run_two_processes(code, devices=2)
