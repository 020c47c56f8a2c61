"""How much memory a factorisation may count on."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg

_MACHINE_SHARE = 1 / 3  # The rest is for the problem itself, the caller, and other processes.
_LIMIT_SHARE = 2 / 3  # Of what a limit leaves. The rest is for the solve's other arrays.
_TRIFLE = 1e7  # Fewer bytes are not worth the time that it takes to ask.
_BLAS_BUFFERS = 8e7  # NumPy and SciPy each bring an OpenBLAS, which reserves 32 MB at first use.
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def fits(size: float) -> bool:
    """Whether factors of this many bytes may be planned."""
    return size <= _MACHINE_SHARE * _machine() and has_room(size / _LIMIT_SHARE)


def has_room(size: float) -> bool:
    return size <= _TRIFLE or size <= available()


def require(size: float) -> None:
    """Raise before arrays of this many bytes are made: a container would kill the process."""
    if not has_room(size):
        raise MemoryError(f"there is no room for {size / 1e6:,.0f} MB")


def available() -> float:
    """The machine's bytes, or what the process or its container has left if that is less."""
    return min([_machine(), *_left_to_the_process(), *_left_to_cgroups()])


@functools.cache
def _machine() -> float:
    return psutil.virtual_memory().total


@functools.cache
def reserve_for_blas() -> None:
    """Let OpenBLAS take its buffers now, or raise. Later it would retry for ever, or abort."""
    if counts_addresses():
        require(_BLAS_BUFFERS)
    for linalg in np.linalg, scipy.linalg:
        linalg.cholesky(np.eye(2) + 1)


def counts_addresses() -> bool:
    """Whether the process has a limit under which memory counts once it is reserved."""
    return any(True for _ in _left_to_the_process())


def _left_to_the_process() -> Iterator[float]:
    """Under `ulimit -v` and `ulimit -d`."""
    if sys.platform == "win32":
        return
    import resource

    for kind, field in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - 1024 * _entry(_PROCESS / "status", field)


def _left_to_cgroups() -> Iterator[float]:
    """Each control group above the process can set a limit, in version 2 or in version 1.

    In a container only a part of that tree is mounted. The kernel gives up cached files on demand.
    Beyond `memory.high` it does not end a process, but slows it to a halt.
    """
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers:
            root = _CGROUPS
            limits = "memory.max", "memory.high"
            usage = "memory.current"
            caches = "inactive_file", "active_file"
        elif "memory" in controllers.split(","):
            root = _CGROUPS / "memory"
            limits = ("memory.limit_in_bytes",)
            usage = "memory.usage_in_bytes"
            caches = "total_inactive_file", "total_active_file"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (root / part for part in (group, *group.parents)):
            used = _text(folder / usage).strip()
            for limit in (_text(folder / file).strip() for file in limits):
                if limit.isdigit() and used.isdigit() and int(limit) - int(used) < _machine():
                    cached = sum(_entry(folder / "memory.stat", cache) for cache in caches)
                    yield int(limit) - int(used) + cached


def _entry(path: Path, key: str) -> int:
    """The number after `key` in a file of such lines; 0 if there is none."""
    rows = (line.split() for line in _text(path).splitlines())
    return next((int(row[1]) for row in rows if row[:1] == [key]), 0)


def _text(path: Path) -> str:
    with contextlib.suppress(OSError, UnicodeError):
        return path.read_text()
    return ""


with contextlib.suppress(MemoryError):  # Now, since even planning a solve may call BLAS.
    reserve_for_blas()
