"""Supernodal LDLᵀ and LU by rslab, and the symbolic analysis that tells what they will cost.

What its source says, as of version 2.0:

- It pivots only within a supernode, and raises only for a pivot that is exactly singular. So it can
  be as inaccurate as a factorisation that never pivots, and has to be checked.
- A failed allocation aborts the process. So each is preceded by a test for room.
- Its allocator reserves addresses by the gigabyte, unless a variable forbids that at its import.
  Its threads reserve hundreds of megabytes. Under `ulimit`, those are lost to everything else.
- It counts the matrix's entries in 32 bits, and the factors' in 64.
- It starts four threads when it is imported. A forked child works without them, but must not change
  their number.
- Its allocator keeps a heap in the thread that imported it, and crashes once that thread has ended.
"""

import concurrent.futures
import contextlib
import functools
import os
import sys
import threading
from typing import Any

import numpy as np

from ..._operators import Pattern
from . import memory
from .fallback import HostSolver, singular
from .template import Template

_MOST_ENTRIES = 2**30 - 1
_ENTRY_BYTES, _ROW_BYTES = 100, 200  # Of an analysis.
_MARGIN = 1.25  # On those, and on its own figures.
_RESERVE = "MIMALLOC_ARENA_RESERVE"
_IMPORT_ADDRESSES, _SPARE_ADDRESSES = 4e8, 5e7  # For its threads, and for its allocator's blocks.
# Nested dissection takes five times as long as minimum degree. That is repaid from about this many
# operations for each entry of the matrix, as in a solid. They are taken to be fill²/n.
_WORTH_DISSECTING = 1_000
_importing = threading.Lock()


class Analysis:
    """An order of a pattern, for LDLᵀ if the matrix is `symmetric` and else for LU.

    `fill` counts the entries of the factors. Ask for more only if those fit in memory: the answer
    lays them out, which takes time and room in proportion.
    """

    def __init__(self, pattern: Pattern, symmetric: bool, ordering: str) -> None:
        if len(pattern.indices) + pattern.n > _MOST_ENTRIES:
            raise MemoryError("the matrix has too many entries for 32-bit indices")
        _require(_ENTRY_BYTES * len(pattern.indices) + _ROW_BYTES * pattern.n)
        self.triangles = 1 if symmetric else 2
        template = (
            pattern.derive(Template.triangle, True)
            if symmetric
            else pattern.derive(Template.by_columns)
        )
        self.template = template
        # The order must not depend on values. Those of the identity ask for no pivots.
        identity = np.zeros(len(template.indices))
        identity[template.diagonal] = 1
        path = "ldlt" if symmetric else "lu"
        self.symbolic = _library().analyze(template.transposed(identity), path, ordering=ordering)
        self.fill: int = self.symbolic.factor_nnz

    @functools.cached_property
    def operations(self) -> int:
        return self.triangles * self.symbolic.estimate_memory()["factor_flops"]

    @functools.cached_property
    def bytes(self) -> int:
        """What a factorisation takes at its peak."""
        return self.symbolic.memory_plan()["peak_bytes"]


def by_minimum_degree(pattern: Pattern, symmetric: bool) -> Analysis:
    return Analysis(pattern, symmetric, "amd")


def by_best_order(pattern: Pattern, symmetric: bool) -> Analysis:
    quick = pattern.derive(by_minimum_degree, symmetric)
    if (quick.fill / quick.triangles) ** 2 < _WORTH_DISSECTING * pattern.n * len(pattern.indices):
        return quick
    try:
        dissected = Analysis(pattern, symmetric, "metis")
    except MemoryError:
        return quick
    return min(quick, dissected, key=lambda analysis: analysis.fill)


class Supernodal:
    """LDLᵀ of a matrix that `signs` make symmetric, and with no signs LU."""

    def __init__(self, analysis: Analysis, values: np.ndarray, signs: np.ndarray | None) -> None:
        self.analysis = analysis
        self.signs = 1.0 if signs is None else signs
        self.entries = analysis.template.filled(values, signs)

    def factor(self, free: np.ndarray, shift: np.ndarray) -> HostSolver:
        """Its solver also takes several right-hand sides, as the rows of an array."""
        analysis = self.analysis
        signs = np.where(free, self.signs, 0)
        entries = analysis.template.masked(self.entries, free, signs * shift)
        _require(analysis.bytes)
        try:
            factors = analysis.symbolic.factor(entries)
        except (RuntimeError, ValueError):  # A zero pivot, or entries that are not finite.
            return singular

        def solve(b: np.ndarray) -> np.ndarray:
            return factors.solve(signs * b) if b.ndim == 1 else factors.solve_many((signs * b).T).T

        return solve


def is_available() -> bool:
    """Whether rslab is installed, and the limits of the process leave room to import it."""
    if "rslab" not in sys.modules and memory.counts_addresses():
        return memory.has_room(_IMPORT_ADDRESSES) and _library() is not None
    return _library() is not None


def _library() -> Any:
    with _importing:
        return _imported_for_good()


@functools.cache
def _imported_for_good() -> Any:
    """By a thread that never ends: the main one, or else one that does nothing more."""
    if threading.current_thread() is threading.main_thread():
        return _imported()
    outcome: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def keep() -> None:
        try:
            outcome.set_result(_imported())
        except Exception as error:
            outcome.set_exception(error)
        threading.Event().wait()

    try:
        threading.Thread(target=keep, name="rslab's importer", daemon=True).start()
    except RuntimeError:  # The process may have no more threads.
        return None
    return outcome.result()


def _imported() -> Any:
    first = "rslab" not in sys.modules
    limited = memory.counts_addresses()
    if frugal := limited and _RESERVE not in os.environ:
        os.environ[_RESERVE] = "0"
    try:
        import rslab
    except (ImportError, RuntimeError):  # The second, if it cannot start its threads.
        return None
    finally:
        if frugal:
            os.environ.pop(_RESERVE, None)
    # More threads than cores would wait for each other.
    if first and rslab.threads() > (most := 1 if limited else _cores()):
        rslab.set_threads(most)
    return rslab


def _require(size: float) -> None:
    memory.require(_MARGIN * size + _SPARE_ADDRESSES * memory.counts_addresses())


def _cores() -> int:
    with contextlib.suppress(AttributeError):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
