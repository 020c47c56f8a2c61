"""A new kind of operator, defined here alone: A = JJᵀ + I/10, which is never formed."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlcp
from jaxlcp._operators import Splitting

from . import reference as ref

COMPLIANCE = 0.1


class Gram(jaxlcp.Operator):
    """Its values are J. This much serves the default solve, its derivative and users' methods."""

    @property
    def shape(self):
        return (len(self.values),) * 2

    def _matvec(self, v):
        return self.values @ (v @ self.values) + COMPLIANCE * v

    def _transpose(self):
        return self

    def _row_norms(self):
        return abs(self.values) @ abs(self.values).sum(axis=0) + COMPLIANCE

    def _known_diagonal(self):
        return (self.values**2).sum(axis=1) + COMPLIANCE


class GramSplitting(Splitting):
    """A sweep carries Jᵀv along, as a physics engine carries its bodies' velocities."""

    J: jax.Array

    def lower(self, v):
        impulses = self.J * v[:, None]
        return (self.J * (jnp.cumsum(impulses, axis=0) - impulses)).sum(axis=1)

    def upper(self, v):
        return self._replace(J=self.J[::-1]).lower(v[::-1])[::-1]

    def substitute(self, rule):
        def row(velocity, i):
            s = self.J[i] @ velocity
            v = rule.rows(lambda field: field[i])(s)
            return velocity + v * self.J[i], (v, s)

        return jax.lax.scan(row, jnp.zeros_like(self.J[0]), jnp.arange(len(self.J)))[1]


class SweptGram(Gram):
    _has_splittings: ClassVar[bool] = True

    def _splitting(self, coloured):
        return GramSplitting(self._known_diagonal(), self.values)


RNG = np.random.default_rng(0)
J, Q = RNG.normal(size=(10, 6)), RNG.normal(size=10)
A = J @ J.T + COMPLIANCE * np.eye(10)
Z = ref.enumerate_solution(A, Q, np.zeros(10), np.full(10, np.inf))


def test_the_default_solves_it_eagerly_and_traced():
    assert 2 < np.count_nonzero(Z) < 9
    for solve in jaxlcp.solve, jax.jit(jaxlcp.solve):
        solution = solve(Gram(J), Q)
        assert solution.converged
        np.testing.assert_allclose(solution.z, Z, atol=1e-6)


def test_its_derivative():
    def loss(J, q):
        return (jaxlcp.solve(Gram(J), q).z ** 2).sum()

    def on_the_free_block(J, q):
        free = Z > 0
        block = J[free] @ J[free].T + COMPLIANCE * np.eye(free.sum())
        return (jnp.linalg.solve(block, q[free]) ** 2).sum()

    found, expected = (jax.jit(jax.grad(f, (0, 1)))(J, Q) for f in (loss, on_the_free_block))
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-5 * abs(y).max())


def test_a_method_is_refused_what_it_does_not_offer():
    for op, method in (Gram(J), jaxlcp.PSOR()), (SweptGram(J), jaxlcp.Lemke()):
        with pytest.raises(TypeError, match="needs the entries of A"):
            jaxlcp.solve(op, Q, method)
    with pytest.raises(TypeError, match="cannot hold a family"):
        jaxlcp.tune([SweptGram(J), SweptGram(2 * J)], Q)


def test_with_splittings_it_is_swept_and_tuned():
    *_, expected = ref.psor(A, Q, 5, 1.3)
    swept = jaxlcp.unroll(SweptGram(J), Q, jaxlcp.PSOR(1.3), 5)
    np.testing.assert_allclose(swept.z, expected, atol=1e-12)
    tuned = jaxlcp.tune(SweptGram(J), Q, jaxlcp.PSOR(0.5), rounds=1, steps=20)
    assert tuned.after.converged and tuned.after.iterations < 0.7 * tuned.before.iterations
    np.testing.assert_allclose(tuned.after.z, Z, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 10])
def test_the_tuner_chooses_for_it(budget):
    tuned = jaxlcp.tune(SweptGram(J), np.stack([Q, 2 * Q]), budget=budget, rounds=1, steps=20)
    np.testing.assert_allclose(tuned.after.z, [Z, 2 * Z], atol=1e-5)
    assert budget is None or np.all(tuned.residuals[1] < tuned.residuals[0])
