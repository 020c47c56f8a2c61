"""A symmetry that was claimed or observed never stands in for the transpose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import jaxlcp

N = 2000
A = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(N, N)).tolil()
A[0, 1] = -1.05  # Among so many rows, no sum of float32 products shows it.
A = A.tocsr().astype("f4")
Q = -np.ones(N, "f4")
ROW = -spsolve(A.T.astype(float), np.eye(1, N)[0])


def first_entry(operator):
    return lambda q: jaxlcp.solve(operator, q).z[0]


def product(_, v):
    return (3 * v - jnp.pad(v[1:], (0, 1)) - jnp.pad(v[:-1], (1, 0))).at[0].add(-0.05 * v[1])


@pytest.mark.parametrize(
    "operator",
    [aslinearoperator(A), jaxlcp.matrix_free(product, N, None, symmetric=True)],
    ids=["observed", "claimed"],
)
def test_one_row_out_of_thousands(operator):
    np.testing.assert_allclose(jax.grad(first_entry(operator))(Q), ROW, atol=1e-5)


@pytest.mark.slow
def test_without_rmatvec_only_reverse_mode_is_refused():
    entry = first_entry(LinearOperator(A.shape, A.dot, dtype=A.dtype))
    slope = jax.jvp(entry, (Q,), (np.eye(1, N, 1, "f4")[0],))[1]
    np.testing.assert_allclose(slope, ROW[1], rtol=1e-4)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="needs rmatvec"):
        jax.grad(entry)(Q).block_until_ready()


def test_a_solve_without_derivatives_never_asks_for_the_transpose():
    def rmatvec(v):
        raise AssertionError("rmatvec was called")

    assert jaxlcp.solve(LinearOperator(A.shape, A.dot, rmatvec, dtype=A.dtype), Q).converged
