"""The stages that the tables are made of: each method with its layout, its place and its limits."""

import functools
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
    ConvexNewton,
    Extragradient,
    Homotopy,
    InteriorPoint,
    Lemke,
    LemkePaths,
    LemkeRestarts,
    Method,
    Multigrid,
    NewtonKrylov,
    PolishedPaths,
    ProjectedCG,
    SemismoothNewton,
    ThoroughCG,
    as_iteration,
)
from ..data import UNLIMITED
from ..solution import OPEN, Status
from .case import Case
from .conditions import band_fits, other_constraints, safeguarded
from .plan import Stage
from .rows import Step, step
from .traits import DENSIFY_LIMIT, HOST_ROW

DEFAULT_CYCLE = Multigrid(**Weights()._asdict())

_ADAPTIVE = AdaptiveSOR(ordering="multicolour")
_TINY_ON_HOST = 24  # Up to here Python gets through Lemke's pivots sooner than Newton's steps.
# The interior-point steps in which the error has to halve; fewer, if each is a plain Krylov solve.
_PATIENCE, _KRYLOV_PATIENCE = 30, 5
# Some programs creep for hundreds of steps, which is allowed for about so many nominal seconds.
_CREEP, _LONGEST_CREEP = 3.0, 400
_CONVEX_PATIENCE = 40  # In least squares the energy can fall for so long before the residual does.
_CG_ON_HOST = 600  # Below this, Python takes as long for a few products as for a factorisation.
_HALVINGS = 10  # A long iteration may spend one in so many of its steps on one halving.
_CYCLES = 100  # Ten times as many as a mesh takes.
# Nominal seconds of a factorisation that is worth a polish. Strong dominance bounds the error by
# the residual, so there a polish is worth less.
_POLISH, _DOMINANT_POLISH = 0.3, 0.01
_POLISHED_ROWS = 200_000  # Beyond this, even to find the band takes too long.
_FEW_BOUNDS_STEPS = 25  # A contact surface is found in a dozen.
_LAST_WORD_STEPS = 20  # From a point that has only stalled, the active set is nearly right.
_SAFE_SWEEPS = 100_000  # Gauss–Seidel converges for every H₊ matrix, but slowly.

_OR_STALLED = (*OPEN, Status.STALLED)


def _stage(method: Method, layout: Layout, case: Case, host: bool = False) -> Stage:
    stage = Stage(method, layout, method._limit(case.n))
    return stage.on_host() if host else stage


# By products


def _by_products(method: Method, case: Case) -> Stage:
    limit = max(method._limit(case.n), case.settings.max_iterations or 0)
    return Stage(method, method._layout, limit, limit // _HALVINGS, _multiplies_on_host(case))


def _multiplies_on_host(case: Case) -> bool:
    A = case.matrix.A
    if other_constraints.holds(case):  # Its projection is written for JAX.
        return False
    if A._is_on_host:
        return not case.call.traced
    return case.call.once and (A._has_entries or A._suits_host)


@step("`ProjectedCG`")
def conjugate_gradients(case: Case) -> Stage:
    return _by_products(ProjectedCG(), case)


@step("`NewtonKrylov`")
def newton_krylov(case: Case) -> Stage:
    return _by_products(NewtonKrylov(), case)


@step("`Extragradient`")
def extragradient(case: Case) -> Stage:
    return _by_products(Extragradient(), case)


# Dense


def _is_dense_on_host(case: Case) -> bool:
    return case.call.once or not case.matrix.A._has_entries


def _dense(method: Method, case: Case) -> Stage:
    return _stage(method, DenseLayout(), case, _is_dense_on_host(case))


@step("`ProjectedCG`")
def dense_conjugate_gradients(case: Case) -> Stage:
    """They end within so many steps if A is well conditioned."""
    method = ThoroughCG() if case.settings.tolerance.is_lenient else ProjectedCG()
    return Stage(method, DenseLayout(), 100 + case.n // 25, _PATIENCE)


@step("quick `ActiveSet`")
def dense_newton(case: Case) -> Stage:
    return _dense(SemismoothNewton(), case)


@step("convex `ActiveSet`")
def convex_newton(case: Case) -> Stage:
    """A warm start is a guess already."""
    products_pay = case.n >= _CG_ON_HOST or not _is_dense_on_host(case)
    method = ConvexNewton(approaches_first=products_pay and case.data.z0 is None)
    return _dense(method, case)._replace(patience=_CONVEX_PATIENCE)


def _beside_interior_point(pivoting: Method, case: Case) -> list[Stage]:
    """A pivot costs n² and an interior-point step n³, but steps are few and use level-3 BLAS."""
    pivots = _dense(pivoting, case)
    interior = _dense(InteriorPoint(), case)._replace(patience=_PATIENCE)
    pivots_first = case.n <= (_TINY_ON_HOST if _is_dense_on_host(case) else DENSIFY_LIMIT)
    return [pivots, interior] if pivots_first else [interior, pivots]


pivots_and_interior_point = Step(
    "`InteriorPoint` and `Lemke`", functools.partial(_beside_interior_point, Lemke())
)
paths_and_interior_point = Step(
    "`InteriorPoint` and `Lemke`, with its restarts",
    functools.partial(_beside_interior_point, PolishedPaths()),
)


@step("`Lemke`")
def lemke(case: Case) -> Stage:
    return _dense(Lemke(), case)


@step("`LemkeRestarts`")
def lemke_restarts(case: Case) -> Stage:
    return _dense(LemkeRestarts(), case)


@step("`Lemke`, with its restarts")
def lemke_paths(case: Case) -> Stage:
    return _dense(LemkePaths(), case)


@step("exact `ActiveSet`")
def dense_last_word(case: Case) -> Stage:
    return Stage(ActiveSet(), DenseLayout(), _LAST_WORD_STEPS, host=True, after=_OR_STALLED)


@step("`AdaptiveSOR`")
def dense_sweeps(case: Case) -> Stage:
    return _sweeps(case, SplitLayout(coloured=False), host=False)


# Sparse


@step("`Multigrid`")
def cycles(case: Case) -> Stage:
    layout = DEFAULT_CYCLE._layout
    return Stage(DEFAULT_CYCLE, layout, _CYCLES, _CYCLES // _HALVINGS, case.call.once)


@step("`AdaptiveSOR`")
def sweeps(case: Case) -> Stage:
    return _sweeps(case, _ADAPTIVE._layout, case.call.once)


def _sweeps(case: Case, layout: Layout, host: bool) -> Stage:
    patience = _sweep_patience(case)
    return Stage(_ADAPTIVE, layout, _HALVINGS * patience, patience, host)


def _sweep_patience(case: Case) -> int:
    """Well-relaxed sweeps on a 2-D grid halve the error in a small fraction of this many."""
    return 100 + 2 * math.isqrt(case.n)


def sparse_direct(method: Method, case: Case) -> Stage:
    """With the host's solvers, unless the program is pure."""
    if case.call.is_pure:
        return _stage(method, BandLayout() if band_fits(case) else KrylovLayout(), case)
    return _stage(method, FactorisedLayout(), case, host=True)


@step("quick `ActiveSet`")
def newton(case: Case) -> Stage:
    return sparse_direct(SemismoothNewton(), case)


@step("quick `ActiveSet`")
def newton_or_polish(case: Case) -> Stage:
    """With no tolerance named, it also makes an iteration's answer exact where that is cheap."""
    stage = sparse_direct(SemismoothNewton(), case)
    if not (case.call.once and case.settings.tolerance.is_lenient and case.n <= _POLISHED_ROWS):
        return stage
    seconds = _DOMINANT_POLISH if case.matrix.is_dominant else _POLISH
    polishes = case.matrix.factorises_within(seconds)
    return stage._replace(after=(*OPEN, Status.CONVERGED)) if polishes else stage


@step("`ActiveSet`")
def active_set(case: Case) -> Stage:
    return sparse_direct(ActiveSet(), case)._replace(limit=_FEW_BOUNDS_STEPS)


@step("`InteriorPoint`")
def interior_point(case: Case) -> Stage:
    return sparse_direct(InteriorPoint(), case)._replace(patience=_PATIENCE)


@step("`InteriorPoint`")
def patient_interior_point(case: Case) -> Stage:
    """As the main method on the host, it may creep for a while."""
    matrix = case.matrix
    if matrix.factor_seconds == math.inf:
        patience = _PATIENCE if matrix.has_positive_diagonal else _KRYLOV_PATIENCE
    else:
        affordable = _CREEP / (matrix.factor_seconds + HOST_ROW * case.n)
        patience = int(min(max(affordable, _PATIENCE), _LONGEST_CREEP))
    return sparse_direct(InteriorPoint(), case)._replace(patience=patience)


@step("exact `ActiveSet`")
def last_word(case: Case) -> Stage:
    """On an M-matrix it ends even from a poor start, a layer of rows in each step."""
    limit = 50 + 3 * math.isqrt(case.n) if case.matrix.is_diffusion else _LAST_WORD_STEPS
    return sparse_direct(ActiveSet(), case)._replace(limit=limit, after=_OR_STALLED)


def hand_over(case: Case) -> tuple[tuple[Status, ...], int]:
    """The statuses on which a callback takes over, and the most iterations that it can need."""
    matrix = case.matrix
    pivots = Lemke()._limit(case.n) if case.n <= DENSIFY_LIMIT or not matrix.sparse else 0
    polishes = case.settings.tolerance.is_lenient and not matrix.goes_dense
    after = (*_OR_STALLED, Status.CONVERGED) if polishes else _OR_STALLED
    return after, pivots + 2 * _HALVINGS * _sweep_patience(case)


# Shortcuts


@step("exact solves on the active set, reported as `ActiveSet`")
def walk(case: Case) -> Stage:
    return _stage(ActiveSetWalk(), BandLayout(), case)


@step("Lemke's path from any start, reported as `Lemke`")
def homotopy(case: Case) -> Stage:
    return _stage(Homotopy(), DenseLayout(), case)


# Named methods


@step("the method, with dense factorisations")
def named_dense(case: Case) -> Stage:
    return _stage(case.method, DenseLayout(), case, case.call.once or case.call.may_call_back)


@step("the method, with the host's sparse solvers")
def named_sparse(case: Case) -> Stage:
    return _stage(case.method, FactorisedLayout(), case, host=True)


@step("the method")
def named_by_products(case: Case) -> Stage:
    return _stage(case.method, case.method._layout, case, _multiplies_on_host(case))


@step("the method")
def named(case: Case) -> Stage:
    stage = _stage(case.method, case.method._layout.given(case.data.constraints), case)
    if not safeguarded.holds(case):
        return stage
    patience = math.ceil(_sweep_patience(case) / as_iteration(case.method)._cost)
    return stage._replace(patience=patience)


@step("`AdaptiveSOR`")
def safe_sweeps(case: Case) -> Stage:
    return _sweeps(case, _rows_of_named(case), host=False)


@step("Gauss–Seidel")
def gauss_seidel(case: Case) -> Stage:
    return Stage(PSOR(), _rows_of_named(case), _SAFE_SWEEPS, patience=UNLIMITED)


def _rows_of_named(case: Case) -> Layout:
    """Its own splitting, which is stored already."""
    layout = case.method._layout
    rows = layout.fine if isinstance(layout, MultilevelLayout) else layout
    rows = rows if isinstance(rows, SplitLayout) else SplitLayout(coloured=True)
    return rows.given(case.data.constraints)
