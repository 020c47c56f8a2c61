"""Which methods run on a problem, in which executor, and in what order."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from .._linear import Layout, Weights
from .._methods import (
    PSOR,
    ActiveSet,
    AdaptiveSOR,
    Correction,
    InteriorPoint,
    Lemke,
    LemkeRestarts,
    Method,
    Multigrid,
    PrincipalPivots,
    Probe,
    Refinement,
)
from .traits import DENSE_LIMIT, DENSIFY_LIMIT, Traits

Aim = Literal["soonest", "warm", "traced"]
"""The first answer, compiling included; the fastest repeated solve; or a pure XLA program."""

_TINY = 64  # The largest problem for which rank-one updates in XLA beat factorisations.
_NEVER = 2**30
_ADAPTIVE = AdaptiveSOR(ordering="multicolour")
_MULTIGRID = Multigrid(**Weights()._asdict())


class Stage(NamedTuple):
    """One run. Unless `patience` is None, it may give up early, and hands on its best iterate.

    It runs if the stages before it failed. An `exact` one also runs if they stalled, and one that
    `polishes` if they converged.
    """

    method: Method
    layout: Layout
    limit: int
    patience: int | None
    host: bool
    exact: bool = False
    polishes: bool = False


class Call(NamedTuple):
    """What the plan reads besides the matrix.

    Attributes:
        lenient: No tolerance was named, so the answer should be as right as is affordable.
        warm: There is a start.
        mostly_free: Nine unknowns in ten have no bound.
    """

    aim: Aim
    lenient: bool = True
    warm: bool = False
    mostly_free: Callable[[], bool] = bool


def stages(t: Traits, method: Method | None, call: Call) -> list[Stage]:
    if method is not None:
        return _named(t, method, call)
    return next(build(t, call) for fits, build in _TABLE if fits(t, call.aim))


def _suits_multigrid(t: Traits, aim: Aim) -> bool:
    if t.has_levels:
        return True
    return t.n >= (5_000 if aim == "soonest" else 30_000) and may_suit_multigrid(t)


def may_suit_multigrid(t: Traits) -> bool:
    """A band as wide as the matrix means that there is no mesh, and nothing smooth to coarsen."""
    return (
        t.sparse and t.n >= 5_000 and t.is_diffusion and not t.is_narrow and t.bandwidth <= t.n / 8
    )


def _suits_sweeps(t: Traits, aim: Aim) -> bool:
    if not t.known:
        return True
    if t.is_narrow:
        return aim != "soonest" and t.is_easy
    if t.spread <= 2:
        return True
    # The probe for a good condition costs about as much as a cheap factorisation.
    costly = aim != "soonest" or t.factor_seconds > 0.1
    return (costly and t.is_easy) or (aim != "traced" and t.factor_seconds == math.inf)


_TABLE: list[tuple[Callable[[Traits, Aim], bool], Callable[[Traits, Call], list[Stage]]]] = [
    (lambda t, aim: t.goes_dense, lambda t, call: _dense(t, call)),
    (lambda t, aim: not t.sparse, lambda t, call: [_sweeps(t, "warm")._replace(layout="natural")]),
    (lambda t, aim: not t.has_positive_diagonal, lambda t, call: _newton(t, call)),
    (_suits_multigrid, lambda t, call: [_cycles(call.aim), *_newton(t, call, second=True)]),
    (_suits_sweeps, lambda t, call: [_sweeps(t, call.aim), *_newton(t, call, second=True)]),
    (lambda t, aim: True, lambda t, call: _newton(t, call)),
]
"""The default plan: the first row that fits the matrix gives the stages."""


def _dense(t: Traits, call: Call) -> list[Stage]:
    host = call.aim == "soonest"
    quick = (PrincipalPivots(), Probe()) if t.n <= _TINY and not host else (Probe(),)
    # A pivot costs n² and an interior-point step n³, but the steps are few and use level-3 BLAS.
    pivots_first = t.n <= (24 if host else DENSIFY_LIMIT)
    *found, pivots, interior, restarts = (
        _direct(method, "dense", t, host)
        for method in (*quick, Lemke(), InteriorPoint(), LemkeRestarts())
    )
    interior = interior._replace(patience=30)
    found += [pivots, interior, restarts] if pivots_first else [interior, pivots, restarts]
    return found if call.aim == "traced" else [*found, _exact(t, "dense")]


def _newton(t: Traits, call: Call, second: bool = False) -> list[Stage]:
    """Direct solves on a sparse matrix; `second` if they only back up an iterative stage."""
    if call.aim == "traced":
        layout = _traced_layout(t)
        probes = call.warm and not second and layout == "band" and t.has_positive_diagonal
        first = [_direct(Probe(), layout, t, False)] if probes else []
        return [*first, _direct(InteriorPoint(), layout, t, False)._replace(patience=30)]
    patience = 30 if second else _newton_patience(t)
    found = [_direct(InteriorPoint(), "sparse", t, True)._replace(patience=patience)]
    if t.has_positive_diagonal:
        first = _direct(Probe(), "sparse", t, True)
        if not second and call.mostly_free():  # Its steps then factorise only the few other rows.
            first = _direct(ActiveSet(), "sparse", t, True)._replace(limit=25)
        if second and call.lenient and call.aim == "soonest":
            first = first._replace(polishes=_affords_polish(t))
        # From a cold start a probe seldom ends on a matrix that sweeps do not suit.
        futile = not (second or call.warm or call.mostly_free()) and t.factor_seconds > 0.02
        found = [*([] if futile else [first]), *found, _exact(t, "sparse")]
    if t.n <= DENSIFY_LIMIT:
        found += [_direct(method, "dense", t, True) for method in (Lemke(), LemkeRestarts())]
    return found


def _affords_polish(t: Traits) -> bool:
    """Strong dominance bounds the error by the residual, so there it is worth less."""
    return t.n <= 200_000 and t.factor_seconds <= (0.01 if t.spread <= 0.98 else 0.3)


def _exact(t: Traits, layout: Layout) -> Stage:
    """The last word on a stiff problem. On an M-matrix it ends, a layer of rows a step."""
    limit = 50 + 3 * math.isqrt(t.n) if layout == "sparse" and t.is_diffusion else 20
    return Stage(ActiveSet(), layout, limit, _NEVER, host=True, exact=True)


def _named(t: Traits, method: Method, call: Call) -> list[Stage]:
    n, layout = t.n, method._layout
    if not method._stationary:
        small = n <= DENSIFY_LIMIT and (call.aim == "traced" or t.goes_dense)
        if layout == "dense" or small or not t.sparse:
            return [_direct(method, "dense", t, call.aim == "soonest")]
        return [_direct(method, "sparse", t, True)]
    if not method._safeguard:
        return [Stage(method, layout, method._limit(n), None, False)]
    # Gauss–Seidel converges for every H₊ matrix, but so slowly that it comes last.
    rows: Layout = "natural" if layout.startswith("natural") else "multicolour"
    return [
        Stage(method, layout, method._limit(n), math.ceil(_patience(n) / method._cost), False),
        _sweeps(t, "warm")._replace(layout=rows),
        Stage(PSOR(), rows, 100_000, _NEVER, False),
    ]


def linear_stages(t: Traits, method: Method | None, aim: Aim) -> list[Stage]:
    """For a sparse problem in which each entry is free or fixed, and `method` solved the LCP."""
    host = aim != "traced" or (method is not None and _named(t, method, Call(aim))[0].host)
    if host:
        last = [_direct(m, "sparse", t, True) for m in (Probe(), Refinement())]
    else:
        last = [_direct(Refinement(), _traced_layout(t), t, False)]
    levels = method is not None and method._layout.endswith("levels")
    if not t.sparse:
        return [_sweeps(t, "warm")._replace(layout="natural")]
    if not t.has_positive_diagonal:
        return last
    if levels or _suits_multigrid(t, "warm"):
        layout = method._layout if method is not None and levels else _MULTIGRID._layout
        return [Stage(Correction(), layout, 2, _NEVER, False), *last]
    return [_sweeps(t, "warm"), *last] if _suits_sweeps(t, "warm") else last


def require_size(t: Traits, method: Method | None) -> None:
    if method is None or method._stationary or (t.sparse and method._layout == "sparse"):
        return
    if t.n > (DENSIFY_LIMIT if t.sparse else DENSE_LIMIT):
        raise ValueError(
            f"{type(method).__name__} would need a dense factorisation, which is limited to "
            f"n = {DENSE_LIMIT} for dense input and n = {DENSIFY_LIMIT} for sparse input, but "
            f"n = {t.n}; name no method, and solve will choose one that suits the size"
        )


def chunk_size(n: int) -> int | None:
    """How many dense problems of a batch fit in the cache together."""
    return 2**18 // n**2 if n <= _TINY else None


def _traced_layout(t: Traits) -> Layout:
    """Direct solves where the band fits.

    A program reserves its fallback's workspace whether it is used or not. So a matrix that sweeps
    or cycles are known to suit gets little.
    """
    room = max(8 * t.A._entries, 2**20 if t.is_diffusion or not t.known else 2**24)
    fits = t.n * t.bandwidth <= room and t.bandwidth <= DENSIFY_LIMIT
    return "band" if fits else "plain"


def _sweeps(t: Traits, aim: Aim) -> Stage:
    return Stage(_ADAPTIVE, "multicolour", 10 * _patience(t.n), _patience(t.n), aim == "soonest")


def _cycles(aim: Aim) -> Stage:
    return Stage(_MULTIGRID, _MULTIGRID._layout, 100, 10, aim == "soonest")


def _direct(method: Method, layout: Layout, t: Traits, host: bool) -> Stage:
    return Stage(method, layout, method._limit(t.n), _NEVER, host)


def _newton_patience(t: Traits) -> int:
    """Some programs creep for hundreds of steps, which is allowed where steps are cheap."""
    if t.factor_seconds == math.inf:
        return 5
    return int(min(max(3 / (t.factor_seconds + 3e-7 * t.n), 30), 400))


def _patience(n: int) -> int:
    """Well-relaxed sweeps on a 2-D grid halve the error in a small fraction of this many."""
    return 100 + 2 * math.isqrt(n)
