"""The platform that a program is compiled for. Either one's code is right on the other too."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core

T = TypeVar("T")

OVERRIDE = "JAXLCP_PLATFORM"
"""The environment variable that asks for one platform's code, wherever it is to run."""


def by_platform(*operands: Any, cpu: Callable[..., T], gpu: Callable[..., T]) -> T:
    """Both are traced, and the compiler gets the one for its platform. So this is never wrong."""
    if override := _override():
        return (cpu if override == "cpu" else gpu)(*operands)
    return by_device(*operands, cpu=cpu, gpu=gpu)


def by_device(*operands: Any, cpu: Callable[..., T], gpu: Callable[..., T]) -> T:
    """Likewise, whichever code was asked for. It is for what a device cannot run without."""
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=gpu)


def is_for_cpu(*trees: Any) -> bool:
    """For a choice that has to be made while tracing, since to trace both ways would be slow.

    It goes by the devices of these arrays where JAX knows them, and else by its default device.
    """
    known = filter(None, map(_platform_of, jax.tree.leaves(trees)))
    default = jax.default_device.value or jax.default_backend()
    return (_override() or next(known, getattr(default, "platform", default))) == "cpu"


def _platform_of(x: Any) -> str | None:
    if isinstance(x, jax.core.Tracer):  # Only newer versions of JAX say, and only of a mesh.
        device = getattr(jax.typeof(x).sharding.mesh, "abstract_device", None)
        return getattr(device, "platform", None)
    return next(iter(x.devices())).platform if isinstance(x, jax.Array) and x.committed else None


def _override() -> str:
    if (name := os.environ.get(OVERRIDE, "")) not in ("", "cpu", "gpu"):
        raise ValueError(f'{OVERRIDE} must be "cpu" or "gpu" if it is set, not {name!r}')
    return name
