"""How often a GPU would wait for the host in a whole run, counted on any device."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

from .._platforms import code_for


def with_waits(function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """The result of a GPU's code, and how often a branch or a `while_loop` read its condition."""
    waits = []
    loop = jax.lax.while_loop

    def waiting(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*operands: Any) -> Any:
            jax.debug.callback(lambda: waits.append(1))
            return function(*operands)

        return call

    def waiting_loop(condition: Any, body: Any, start: Any) -> Any:
        return waiting(loop)(condition, waiting(body), start)

    branches: Any = {name: waiting(getattr(jax.lax, name)) for name in ("cond", "switch")}
    with code_for("gpu"), mock.patch.multiple(jax.lax, while_loop=waiting_loop, **branches):
        result = jax.device_get(jax.jit(function)(*arguments))
        jax.effects_barrier()
    return result, len(waits)
