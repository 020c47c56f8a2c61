"""The plan for a matrix with these traits. docs/methods.md gives it as a table."""

import math

from ..._linear import (
    BandLayout,
    DenseLayout,
    FactorisedLayout,
    KrylovLayout,
    Layout,
    MultilevelLayout,
    SplitLayout,
    Weights,
)
from ..._methods import (
    PSOR,
    ActiveSet,
    ActiveSetWalk,
    AdaptiveSOR,
    Correction,
    Direct,
    Extragradient,
    Homotopy,
    InteriorPoint,
    Lemke,
    LemkePaths,
    LemkeRestarts,
    Method,
    Multigrid,
    NewtonKrylov,
    ProductIteration,
    ProjectedCG,
    Refinement,
    SemismoothNewton,
    Sweep,
    ThoroughCG,
    as_iteration,
)
from ..._operators import Operator
from ..data import UNLIMITED, Data, Settings
from ..solution import OPEN, Status
from .plan import PIVOTED, TINY, Aim, Plan, Stage
from .traits import DENSIFY_LIMIT, Traits

_TINY_ON_HOST = 24  # Up to here Python gets through Lemke's pivots sooner than Newton's steps.
_CG_ON_HOST, _CG_COMPILED = 1200, 400  # From these sizes on, CG is some times as fast as dense LU.
_COMPILED_MESH = 30_000  # Compiled sweeps are so fast that cycles only win from this size on.
_HINTED_MESH = 100_000  # Up to here they win too little to be worth compiling beside sweeps.
_SWEEPS_SPREAD = 2  # Up to this spread, sweeps are worth a try before a wide band is factorised.
_COMPILED_BAND = 5_000  # Up to here the host's fixed cost outweighs its faster solves with a band.
_SLOW_BAND = 1e8  # From this n·width² on, the host's factorisations are many times as fast.
# The interior-point steps in which the error has to halve; fewer, if each is a plain Krylov solve.
_PATIENCE, _KRYLOV_PATIENCE = 30, 5
# Nominal seconds of a factorisation: worth a gamble, as dear as a test of the condition, and worth
# a polish. Strong dominance bounds the error by the residual, so there a polish is worth less.
_CHEAP, _TESTED, _POLISH, _DOMINANT_POLISH = 0.02, 0.1, 0.3, 0.01
_POLISHED_ROWS = 200_000  # Beyond this, even to find the band takes too long.
# So many sweeps, over so many entries in all, take the host a tenth of the time of compiling them.
_FEW_SWEEPS, _BRIEF = 100, 2e7
_HALVINGS = 10  # An iteration by products may spend one in so many of its steps on one halving.
_ADAPTIVE = AdaptiveSOR(ordering="multicolour")
DEFAULT_CYCLE = Multigrid(**Weights()._asdict())


def plan_for(t: Traits, data: Data, settings: Settings, aim: Aim) -> Plan:
    method, budget = settings.method, settings.max_iterations
    stages = _default(t, data, settings, aim) if method is None else _named(t, method, aim)
    if method is not None and aim is Aim.SOONEST and (settings.on_host or _is_brief(t, settings)):
        stages = [stage._replace(host=True) for stage in stages]
    deferred = method is None and aim is Aim.CALLBACK and (t.sparse or t.goes_dense)
    shortcut = _shortcut(t, data, aim) if method is None and budget != 0 else None
    if budget is None:
        budget = min(sum(int(stage.limit) for stage in (shortcut, *stages) if stage), UNLIMITED)
    elif method is not None:
        stages = [stage._replace(limit=budget) for stage in stages]
    pivots = any(isinstance(stage.method, Lemke) for stage in stages)
    return Plan(
        stages=tuple(stages),
        budget=budget,
        shortcut=shortcut,
        history=budget + 1 if settings.history else None,
        named=method is not None,
        certifies=pivots or (method is None and t.A._has_entries),
        checked=aim.is_eager,
        deferred=deferred,
    )


def linear_plan(t: Traits, method: Method | None, aim: Aim) -> Plan:
    """For a problem whose entries are each free or fixed, where `method` solved the LCP."""
    if not t.A._has_entries:
        stages = _by_products(t.A, aim)
        return Plan(tuple(stages), sum(int(stage.limit) for stage in stages))
    pure = aim is Aim.PURE and not (method and _named(t, method, aim)[0].host)
    walks = _suits_band_solves(t, aim)
    stages, first = [], [] if walks else _iterations(t, Aim.PURE if pure else Aim.WARM)
    if t.sparse and pure:
        stages = [_direct(Refinement(), _pure_layout(t), t)]
    elif t.sparse:
        stages = [
            _direct(m(), FactorisedLayout(), t, host=True) for m in (SemismoothNewton, Refinement)
        ]
    if method is not None and isinstance(method._layout, MultilevelLayout):
        first = [_cycles(Aim.WARM)._replace(layout=method._layout)]
    for stage in reversed(first):
        cycles = isinstance(stage.layout, MultilevelLayout)
        stages.insert(0, _direct(Correction(), stage.layout, t) if cycles else stage)
    shortcut = Stage(ActiveSetWalk(), BandLayout(), limit=1) if walks else None
    return Plan(tuple(stages), sum(int(stage.limit) for stage in stages), shortcut)


def weakness(t: Traits, plan: Plan) -> str | None:
    """Why the pure default would fare much worse than the host's solvers, if that can be told."""
    if plan.named or t.goes_dense or not t.sparse or _suits_multigrid(t, Aim.PURE):
        return None
    if t.has_positive_diagonal and _suits_sweeps(t, Aim.PURE):
        return None
    if isinstance(plan.stages[-1].layout, KrylovLayout):
        return "has only Krylov iterations for it, which are slow and may fail"
    return "can only factorise its wide band" if t.n * t.bandwidth**2 > _SLOW_BAND else None


def _shortcut(t: Traits, data: Data, aim: Aim) -> Stage | None:
    if not t.A._has_entries:
        return None
    if t.n > TINY and _suits_walk(t, data, aim):
        method = ActiveSetWalk()
    elif t.n <= PIVOTED and aim is not Aim.SOONEST:
        method = Homotopy()
    else:
        return None
    return Stage(method, method._layout, method._limit(t.n))


def _suits_walk(t: Traits, data: Data, aim: Aim) -> bool:
    return data.z0 is not None and _suits_band_solves(t, aim)


def _suits_band_solves(t: Traits, aim: Aim) -> bool:
    """A tridiagonal solve costs a few sweeps, and one with a wider band a few dozen."""
    if aim is Aim.SOONEST or not t.sparse or t.has_levels:
        return False
    if not (t.is_narrow and t.has_positive_diagonal):
        return False
    beats_host = aim is Aim.PURE or t.n <= _COMPILED_BAND
    return t.bandwidth <= 1 or t.goes_dense or (beats_host and not t.is_easy)


def _default(t: Traits, data: Data, settings: Settings, aim: Aim) -> list[Stage]:
    if not t.A._has_entries:
        stages = [
            stage._replace(host=_keeps_to_host(t, aim))
            for stage in _by_products(t.A, aim, settings.max_iterations)
        ]
        forms_entries = aim.is_eager and t.n <= DENSIFY_LIMIT and not t.A._is_sharded
        return stages + _dense(t, Aim.SOONEST) if forms_entries else stages
    if t.goes_dense:
        return _conjugate_gradients(t, settings, aim) + _dense(t, aim)
    if not t.sparse:
        return _conjugate_gradients(t, settings, aim) + _iterations(t, aim)
    first = [] if _suits_walk(t, data, aim) else _iterations(t, aim)
    if aim is Aim.CALLBACK:
        return [*first, _deferred(t, polishes=settings.tolerance.is_lenient)]
    warm = data.z0 is not None
    if aim is not Aim.PURE:
        if not first and _needs_sweeps(t, data):
            first = [_sweeps(t, host=aim is Aim.SOONEST)]
        polishes = aim is Aim.SOONEST and settings.tolerance.is_lenient
        return first + _newton(t, data, bool(first), polishes)
    layout = _pure_layout(t)
    if warm and not first and isinstance(layout, BandLayout) and t.has_positive_diagonal:
        first = [_direct(SemismoothNewton(), layout, t)]
    return [*first, _direct(InteriorPoint(), layout, t)._replace(patience=_PATIENCE)]


def _by_products(A: Operator, aim: Aim, budget: int | None = None) -> list[Stage]:
    """Symmetry that was only observed may be slightly off, so then the general methods follow."""
    observed = (aim.is_eager or A._is_on_host) and Traits(A).is_symmetric
    methods: list[Method] = [ProjectedCG()] if A._is_declared_symmetric or observed else []
    methods += [] if A._is_declared_symmetric else [NewtonKrylov(), Extragradient()]
    limits = [max(method._limit(A.shape[0]), budget or 0) for method in methods]
    return [Stage(m, m._layout, k, k // _HALVINGS) for m, k in zip(methods, limits, strict=True)]


def _keeps_to_host(t: Traits, aim: Aim) -> bool:
    """Whether the library's own iterations by products should run there."""
    if not t.A._has_entries:
        return aim.is_eager if t.A._is_on_host else aim is Aim.SOONEST and t.A._suits_host
    return aim is Aim.SOONEST


def _conjugate_gradients(t: Traits, settings: Settings, aim: Aim) -> list[Stage]:
    """For a large, dense, symmetric matrix, as many steps as cost about two factorisations."""
    host = aim is Aim.SOONEST and t.goes_dense
    if t.sparse or t.n < (_CG_ON_HOST if host else _CG_COMPILED):
        return []
    if not (t.is_symmetric and t.has_positive_diagonal):
        return []
    method = ThoroughCG() if settings.tolerance.is_lenient else ProjectedCG()
    return [Stage(method, DenseLayout(), 100 + t.n // 25, _PATIENCE, host)]


def _iterations(t: Traits, aim: Aim) -> list[Stage]:
    """The cycles or sweeps that come before any factorisation."""
    if not t.sparse:
        return [_sweeps(t)._replace(layout=SplitLayout(coloured=False))]
    if aim is Aim.CALLBACK and not (t.sample or t.has_levels):
        return []
    stages = []
    if t.has_positive_diagonal and _suits_multigrid(t, aim):
        stages.append(_cycles(aim))
    elif t.has_positive_diagonal and _suits_sweeps(t, aim):
        return [_sweeps(t, host=aim is Aim.SOONEST)]
    # Should the hint be wrong, sweeps may be all that a pure program can afford.
    doubt = aim is Aim.PURE and t.hinted and not (t.has_levels or t.is_narrow) and t.stores_diagonal
    return [*stages, _sweeps(t)] if doubt else stages


def _suits_multigrid(t: Traits, aim: Aim) -> bool:
    if t.has_levels or not ((aim is Aim.SOONEST or t.n >= _COMPILED_MESH) and t.may_suit_multigrid):
        return t.has_levels
    # On a hint the program holds sweeps anyway. Is the matrix no worse for them than a Laplacian?
    modest = aim is Aim.PURE and t.hinted and t.n < _HINTED_MESH
    return not (modest and t.yields_to_krylov(3 * math.isqrt(t.n) // 2))


def _suits_sweeps(t: Traits, aim: Aim) -> bool:
    if t.is_narrow:
        return aim is not Aim.SOONEST and t.is_easy
    if t.spread <= _SWEEPS_SPREAD:
        return True
    costly = aim is not Aim.SOONEST or not t.factorises_within(_TESTED)
    return costly and t.is_easy


def _needs_sweeps(t: Traits, data: Data) -> bool:
    """It cannot be factorised. With few bounds it is nearly linear, and Krylov solves do better."""
    return t.has_positive_diagonal and not data.has_few_bounds and t.factor_seconds == math.inf


def _dense(t: Traits, aim: Aim) -> list[Stage]:
    host, tiny = aim is Aim.SOONEST, t.n <= TINY and aim is not Aim.SOONEST

    def run(method: Direct) -> Stage:
        return _direct(method, DenseLayout(), t, host)

    first = [] if tiny else [run(SemismoothNewton())]  # A tiny problem has had its shortcut.
    interior = run(InteriorPoint())._replace(patience=_PATIENCE)
    if aim is Aim.CALLBACK:
        return [*first, _deferred(t, polishes=False)]
    if tiny and aim is Aim.PURE:
        return [run(LemkePaths())]
    # A pivot costs n² and an interior-point step n³, but the steps are few and use level-3 BLAS.
    pivots_first = t.n <= (_TINY_ON_HOST if host else DENSIFY_LIMIT)
    sturdy = [run(Lemke()), interior] if pivots_first else [interior, run(Lemke())]
    stages = [*first, *sturdy, run(LemkeRestarts())]
    return stages if aim is Aim.PURE else [*stages, _exact(t, DenseLayout())]


def _newton(t: Traits, data: Data, second: bool, polishes: bool) -> list[Stage]:
    """The host's direct solves on a sparse matrix; `second` if they only back up an iteration."""

    def run(method: Direct, layout: Layout | None = None) -> Stage:
        return _direct(method, layout or FactorisedLayout(), t, host=True)

    stages = [run(InteriorPoint())._replace(patience=_PATIENCE if second else _newton_patience(t))]
    if t.has_positive_diagonal:
        stages.append(_exact(t, FactorisedLayout()))
        if not second and data.has_few_bounds:
            stages.insert(0, run(ActiveSet())._replace(limit=25))
        elif second and polishes and _affords_polish(t):
            stages.insert(0, run(SemismoothNewton())._replace(after=(*OPEN, Status.CONVERGED)))
        elif second or data.z0 is not None or t.factorises_within(_CHEAP):
            # From a cold start it seldom ends on a matrix that sweeps do not suit.
            stages.insert(0, run(SemismoothNewton()))
    if t.n <= DENSIFY_LIMIT:
        stages += [run(Lemke(), DenseLayout()), run(LemkeRestarts(), DenseLayout())]
    return stages


def _named(t: Traits, method: Method, aim: Aim) -> list[Stage]:
    if isinstance(method, Direct):
        small = t.goes_dense or (t.n <= DENSIFY_LIMIT and aim is Aim.PURE)
        if small or not t.sparse or isinstance(method._layout, DenseLayout):
            return [_direct(method, DenseLayout(), t, host=aim in (Aim.SOONEST, Aim.CALLBACK))]
        return [_direct(method, FactorisedLayout(), t, host=True)]
    first = Stage(method, layout := method._layout, method._limit(t.n))
    if isinstance(method, ProductIteration):
        return [first._replace(host=_keeps_to_host(t, aim))]
    if not vars(method).get("safeguard"):
        return [first]
    rows = layout.fine if isinstance(layout, MultilevelLayout) else layout
    rows = rows if isinstance(rows, SplitLayout) else SplitLayout(coloured=True)
    # Gauss–Seidel converges for every H₊ matrix, but so slowly that it comes last.
    return [
        first._replace(patience=math.ceil(_sweep_patience(t) / as_iteration(method)._cost)),
        _sweeps(t)._replace(layout=rows),
        Stage(PSOR(), rows, limit=100_000, patience=UNLIMITED),
    ]


def _is_brief(t: Traits, settings: Settings) -> bool:
    """A few coloured sweeps, as a simulation runs on a new pattern in each of its steps."""
    method, sweeps = settings.method, settings.max_iterations
    if not (t.sparse and isinstance(method, Sweep) and method._layout.coloured):
        return False
    return sweeps is not None and sweeps <= _FEW_SWEEPS and sweeps * t.A._entries <= _BRIEF


def _sweeps(t: Traits, host: bool = False) -> Stage:
    return Stage(_ADAPTIVE, _ADAPTIVE._layout, 10 * _sweep_patience(t), _sweep_patience(t), host)


def _cycles(aim: Aim) -> Stage:
    return Stage(
        DEFAULT_CYCLE, DEFAULT_CYCLE._layout, limit=100, patience=10, host=aim is Aim.SOONEST
    )


def _direct(method: Direct, layout: Layout, t: Traits, host: bool = False) -> Stage:
    return Stage(method, layout, method._limit(t.n), host=host)


def _exact(t: Traits, layout: Layout) -> Stage:
    """The last word on a stiff problem. On an M-matrix it ends, a layer of rows a step."""
    limit = (
        50 + 3 * math.isqrt(t.n) if isinstance(layout, FactorisedLayout) and t.is_diffusion else 20
    )
    return Stage(ActiveSet(), layout, limit, host=True, after=(*OPEN, Status.STALLED))


def _deferred(t: Traits, polishes: bool) -> Stage:
    """Stands for whatever the host will choose, with as many iterations as that can have."""
    pivots = Lemke()._limit(t.n) if t.n <= DENSIFY_LIMIT or not t.sparse else 0
    limit = pivots + 20 * _sweep_patience(t)
    after = (*OPEN, Status.STALLED, *[Status.CONVERGED] * polishes)
    return Stage(ActiveSet(), FactorisedLayout(), limit, host=True, after=after)


def _pure_layout(t: Traits) -> Layout:
    """Direct solves where the band fits.

    A program reserves its fallback's workspace whether it is used or not. So a matrix that sweeps
    or cycles are likely to suit gets little.
    """
    spare = t.is_diffusion or t.sample is None or (t.hinted and _suits_sweeps(t, Aim.PURE))
    room = max(8 * t.A._entries, 2**20 if spare else 2**24)
    fits = t.n * t.bandwidth <= room and t.bandwidth <= DENSIFY_LIMIT
    return BandLayout() if fits else KrylovLayout()


def _affords_polish(t: Traits) -> bool:
    seconds = _DOMINANT_POLISH if t.is_dominant else _POLISH
    return t.n <= _POLISHED_ROWS and t.factorises_within(seconds)


def _newton_patience(t: Traits) -> int:
    """Some programs creep for hundreds of steps, which is allowed for about three seconds."""
    if t.factor_seconds == math.inf:
        return _PATIENCE if t.has_positive_diagonal else _KRYLOV_PATIENCE
    return int(min(max(3 / (t.factor_seconds + 3e-7 * t.n), _PATIENCE), 400))


def _sweep_patience(t: Traits) -> int:
    """Well-relaxed sweeps on a 2-D grid halve the error in a small fraction of this many."""
    return 100 + 2 * math.isqrt(t.n)
