"""Which methods run on a problem, on which storage, and in what order."""

import math
from typing import NamedTuple

import numpy as np

from .._methods import (
    PSOR,
    ActiveSet,
    AdaptiveSOR,
    InteriorPoint,
    Lemke,
    LemkeRestarts,
    Method,
    PrincipalPivots,
    Refinement,
    Sweep,
)
from .._operators import Layout, Operator

DENSE_LIMIT = 10_000
"""The largest dense matrix that is factorised."""

DENSIFY_LIMIT = 1_024
"""The largest sparse matrix that is ever made dense."""

TINY = 64
"""The largest problem for which rank-one updates beat factorisations."""

_SMALL = 256  # Up to here, a few dense factorisations beat sweeps whatever the pattern.
_PIVOTS_FIRST = 1_024
_NEVER = 2**30
_GAUSS_SEIDEL = PSOR()
_ADAPTIVE = AdaptiveSOR(ordering="multicolour")


class Stage(NamedTuple):
    """One run. Unless `patience` is None, it may give up early, and hands on its best iterate."""

    method: Method
    layout: Layout
    limit: int
    patience: int | None


def require_size(A: Operator, method: Method | None) -> None:
    n, limit = A.shape[0], DENSE_LIMIT if A._pattern is None else DENSIFY_LIMIT
    if method is not None and not isinstance(method, Sweep) and n > limit:
        raise ValueError(
            f"{type(method).__name__} is a dense method, limited to n = {DENSE_LIMIT} for dense "
            f"input and n = {DENSIFY_LIMIT} for sparse input, but n = {n}; name no method, and "
            "solve will choose one that suits the size"
        )


def stages(A: Operator, method: Method | None, traced: bool) -> list[Stage]:
    n = A.shape[0]
    if method is None:
        return _automatic(A, traced)
    if not isinstance(method, Sweep):
        return [_direct(method, "dense", n)]
    layout = method._ordering
    if not method.safeguard:
        return [Stage(method, layout, method._limit(n), None)]
    # Gauss–Seidel converges for every H₊ matrix, but so slowly that it comes last.
    return [
        Stage(method, layout, method._limit(n), _patience(n)),
        _adaptive(n)._replace(layout=layout),
        Stage(_GAUSS_SEIDEL, layout, 100_000, _NEVER),
    ]


def linear_stages(A: Operator, traced: bool) -> list[Stage]:
    """For a sparse problem in which each entry is free or fixed."""
    n = A.shape[0]
    return [_adaptive(n), _direct(Refinement(), _system_layout(A, traced), n)]


def starts_dense(A: Operator) -> bool:
    n = A.shape[0]
    if A._pattern is None:
        return n <= DENSE_LIMIT
    return n <= _SMALL or (n <= DENSIFY_LIMIT and n * n <= 32 * len(A._pattern.indices))


def first_layout(A: Operator, method: Method | None) -> Layout:
    if method is None:
        return "dense" if starts_dense(A) else _sweep_layout(A)
    return method._ordering if isinstance(method, Sweep) else "dense"


def _automatic(A: Operator, traced: bool) -> list[Stage]:
    n = A.shape[0]
    # A pivot costs n² and an interior-point step n³, but the steps are few and use level-3 BLAS.
    pair = (Lemke(), InteriorPoint()) if n <= _PIVOTS_FIRST else (InteriorPoint(), Lemke())
    sturdy = [_direct(m, "dense", n) for m in (*pair, LemkeRestarts())]
    if starts_dense(A):
        quick = (PrincipalPivots(), ActiveSet()) if n <= TINY else (ActiveSet(),)
        return [*(_direct(m, "dense", n) for m in quick), *sturdy]
    sweeps = _adaptive(n)._replace(layout=_sweep_layout(A))
    if A._pattern is None:
        return [sweeps]
    diagonal = A._checked_diagonal()
    first = [sweeps] if diagonal is None or np.all(diagonal > 0) else []
    if n <= DENSIFY_LIMIT and not traced:
        return [*first, *sturdy]
    return [*first, _direct(InteriorPoint(), _system_layout(A, traced), n)._replace(patience=30)]


def _sweep_layout(A: Operator) -> Layout:
    return "natural" if A._pattern is None else "multicolour"


def _system_layout(A: Operator, traced: bool) -> Layout:
    """Direct solves where the band fits in memory.

    A traced program reserves the fallback's workspace for every member of a batch, used or not, so
    there the band has to be O(nnz).
    """
    assert A._pattern is not None
    n, width = A.shape[0], A._pattern.band[1]
    room = max(8 * len(A._pattern.indices), 0 if traced else 2**24)
    return "band" if n * width <= room and width <= min(n // 4, DENSIFY_LIMIT) else "krylov"


def _adaptive(n: int) -> Stage:
    return Stage(_ADAPTIVE, "multicolour", 10 * _patience(n), _patience(n))


def _direct(method: Method, layout: Layout, n: int) -> Stage:
    return Stage(method, layout, method._limit(n), _NEVER)


def _patience(n: int) -> int:
    """Well-relaxed sweeps on a 2-D grid halve the error in a small fraction of this many."""
    return 100 + 2 * math.isqrt(n)
