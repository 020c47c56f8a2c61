"""Times and memory."""

import concurrent.futures
import math
import multiprocessing
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def once(call: Callable[[], T]) -> tuple[T, float]:
    """The result, and the seconds until it was ready."""
    started = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - started


def race(*calls: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Each call's best warm time, in milliseconds.

    The calls take turns, so that a busy spell of the machine hits all alike. Within a turn a short
    call is repeated, so that it is timed with its own data in the caches.
    """
    best = [math.inf] * len(calls)
    for call in calls:
        once(call)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            until = time.perf_counter() + 0.15
            while time.perf_counter() < until:
                best[i] = min(best[i], 1e3 * once(call)[1])
    return best


def peak_megabytes(function: Callable[..., Any], *args: Any) -> float | None:
    """The peak resident memory of a new process that makes this call; None but on Linux."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_peak_after, function, *args).result()


def _peak_after(function: Callable[..., Any], *args: Any) -> float | None:
    function(*args)
    status = Path("/proc/self/status")  # Unlike getrusage, it leaves out the parent's peak.
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e6 if peak else None
