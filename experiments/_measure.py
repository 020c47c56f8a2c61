"""Times and memory."""

import concurrent.futures
import functools
import math
import multiprocessing
import re
import statistics
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxlcp._support.stopwatch import timed, warm_medians

T = TypeVar("T")

LONG_CALL = 3.0
"""A call that takes so many seconds is timed once, which keeps a benchmark to minutes."""


def race(*calls: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Each call's median warm time, in milliseconds. Short calls alternate for two seconds."""
    return [1e3 * seconds for seconds in warm_medians(calls, rounds, fill=2 * (rounds > 3))]


def compiled(function: Callable[..., T], *args: Any) -> Callable[[], T]:
    """A call with these arguments on the device. It is compiled here, and not yet run."""
    on_device = jax.device_put(args)
    return functools.partial(jax.jit(function).lower(*on_device).compile(), *on_device)


def first_calls(
    functions: Mapping[str, Callable[..., T]], *args: Any, rounds: int = 3
) -> dict[str, tuple[T, float]]:
    """Each function's result, and its median seconds over alternating calls in new processes.

    A `LONG_CALL` is run once.
    """
    runs: dict[str, list[tuple[T, float, float]]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            if not runs[name] or runs[name][0][1] < LONG_CALL:
                runs[name].append(in_new_process(function, *args))
    return {name: (r[0][0], statistics.median(run[1] for run in r)) for name, r in runs.items()}


def in_new_process(function: Callable[..., T], *args: Any) -> tuple[T, float, float]:
    """The result, seconds and added megabytes of a call in a process that has only done imports."""
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
    if forks:
        context.set_forkserver_preload(["numpy", "jaxlcp", "experiments._programs", "tamaas"])
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measured, function, *args).result()


def with_peak(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    """The result, and the peak megabytes of a whole new process that makes this call.

    They are NaN but on Linux.
    """
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_after, function, *args).result()


def _measured(function: Callable[..., T], *args: Any) -> tuple[T, float, float]:
    before = _peak()
    result, seconds = timed(lambda: function(*args))
    return result, seconds, _peak() - before


def _peak_after(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    return function(*args), _peak()


def _peak() -> float:
    status = Path("/proc/self/status")  # Unlike getrusage, it leaves out the parent's peak.
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e6 if peak else math.nan
