"""Losses that are not linear in z, in every order of the two modes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxlcp

from . import reference as ref
from .marks import slow

N = 300
MATRIX = scipy.sparse.diags_array([-1.0, 3, -0.5], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
OPERATORS = {
    "dense": lambda: MATRIX[:6, :6].toarray(),
    "sparse": lambda: MATRIX,
    "matrix-free": lambda: jaxlcp.matrix_free(jnp.matmul, 6, MATRIX[:6, :6].toarray()),
    "LinearOperator": lambda: scipy.sparse.linalg.aslinearoperator(MATRIX[:6, :6]),
}


@pytest.mark.parametrize("kind", ["dense", *map(slow, list(OPERATORS)[1:])])
def test_a_cubic_loss(kind):
    """z is proportional to the load p, so the loss is cp³."""
    A = OPERATORS[kind]()
    q = np.cos(np.arange(n := A.shape[0])) - 0.3
    z = jaxlcp.solve(MATRIX[:n, :n], q).z
    assert 0 < np.count_nonzero(z) < n and ref.residual(MATRIX[:n, :n], q, z) < 1e-7

    def loss(p):
        return (jaxlcp.solve(A, p * q).z ** 3).sum()

    for outer, inner in itertools.product((jax.jacfwd, jax.jacrev), repeat=2):
        np.testing.assert_allclose(outer(inner(loss))(2.0), 12 * (z**3).sum(), rtol=1e-6)


@pytest.mark.parametrize("field", ["z", "w"])
@pytest.mark.slow
def test_a_hessian_by_a_bound_alone(field):
    """z = (p, (4 − p)/2) and w = (3p/2 + 3, 0)."""
    A, q = np.array([[2.0, 1], [1, 2]]), np.array([1.0, -4])

    def loss(p):
        return (getattr(jaxlcp.solve(A, q, lower=p), field) ** 2).sum()

    np.testing.assert_allclose(jax.hessian(loss)(0.5), {"z": 2.5, "w": 4.5}[field])
