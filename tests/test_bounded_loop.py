"""The loop that tuning differentiates, against plain Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlcp._support import bounded_loop as module
from jaxlcp._support.flow import PLAIN, Flow


def body(weights, shift, carry, k):
    x, count, flag = carry
    return jnp.sin(weights[k] * x + shift + count) + jnp.where(flag, x, 0), count + 1, ~flag


def plain(weights, x, start, stop):
    carry = x, 0, np.True_
    for k in range(start, stop):
        carry = body(weights, 0.3, carry, k)
    return carry[0].sum()


@pytest.mark.parametrize("tape", [10**6, 1], ids=["whole", "in segments"])
@pytest.mark.parametrize("flow", [PLAIN, Flow(3)], ids=["plain", "in trips"])
def test_values_and_gradients_for_any_span(monkeypatch, tape, flow):
    monkeypatch.setattr(module, "_TAPE", tape)

    @jax.jit
    @jax.value_and_grad
    def looped(arguments, span):
        carry = arguments[1], jnp.int32(0), jnp.bool_(True)
        return module.bounded_loop(body, 11, 1, flow, arguments[0], 0.3, carry, span)[0].sum()

    arguments = np.linspace(0.5, 1, 14), np.array([0.1, 0.7])
    for span in (0, 0), (0, 1), (0, 8), (0, 11), (3, 14), (5, 10):
        found = looped(arguments, tuple(map(np.int32, span)))
        expected = jax.value_and_grad(plain, (0, 1))(*arguments, *span)
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            np.testing.assert_allclose(ours, theirs, 1e-9, 1e-12)
