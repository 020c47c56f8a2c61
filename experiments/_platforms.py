"""One platform's code on another's device."""

import contextlib
import os
from collections.abc import Generator
from unittest import mock

import jax

from jaxlcp._support.platforms import OVERRIDE


@contextlib.contextmanager
def code_for(platform: str) -> Generator[None]:
    """What is traced in the block is that platform's code, and is forgotten after it."""
    with mock.patch.dict(os.environ, {OVERRIDE: platform}):
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()
