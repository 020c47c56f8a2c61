"""Batched LAPACK calls that cannot hang.

Some versions of jaxlib spread a batch over the process's pool of threads, and block one thread of
that pool until the others are done. Once every thread is in such a call, the program hangs. On two
cores, two solves that do not depend on each other are enough.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.custom_batching

from .arrays import Array
from .batching import in_chunks
from .members import batch_devices
from .platforms import by_device, is_for_cpu

_SPREADS = (0, 10) <= jax.__version_info__ < (0, 11, 2)
_SPREAD_FROM = 200_000  # jaxlib keeps a batch of fewer operations on the thread that asked for it.


def on_one_thread(
    routine: Callable[..., Any], work: int, *operands: Array, chunked: bool = False
) -> Any:
    """routine(*operands), which under `vmap` goes in chunks that are too small to be spread.

    The matrix comes first, and `work` is jaxlib's count of the operations. `chunked` says that the
    innermost batch is such a chunk already.
    """
    if not (_SPREADS and (jax.default_backend() == "cpu" or is_for_cpu(operands))):
        return routine(*operands)
    call = jax.custom_batching.custom_vmap(lambda operands: routine(*operands))

    @call.def_vmap
    def rule(size: int, flags: list[Any], operands: tuple[Array, ...]) -> tuple[Any, Any]:
        axes = tuple(0 if flag else None for flag in flags[0])
        devices = batch_devices()
        most = max((_SPREAD_FROM - 1) // max(work * devices, 1), 1) * devices
        one_matrix = axes[0] is None and operands[0].ndim == 2  # The members become its columns.

        def member(operands: tuple[Array, ...]) -> Any:
            return on_one_thread(routine, work, *operands, chunked=True)

        if chunked or one_matrix or size <= most:
            result = on_one_thread(jax.vmap(routine, axes), size * work, *operands)
        else:
            result = jax.vmap(in_chunks(member, most, by_device), (axes,))(operands)
        return result, jax.tree.map(lambda _: True, result)

    return call(operands)
