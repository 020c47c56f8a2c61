"""The plan for a derivative's linear system, which is a problem of free and fixed entries."""

from ..._linear import BandLayout, Layout, MultilevelLayout
from ..._methods import ActiveSetWalk, Correction, Direct, Refinement, SemismoothNewton
from ..data import Settings
from . import conditions as when
from . import steps as run
from .case import PURE, REPEATED, Case
from .plan import Plan, Stage
from .rows import first_that_fits, only_if, stages_of
from .table import WITHOUT_ENTRIES


def linear_plan(solved: Case) -> Plan:
    """For the matrix of a case that has been solved, unless that counts as dense."""
    case = solved._replace(settings=Settings())
    if row := first_that_fits(WITHOUT_ENTRIES, case):
        return _plan(case, [stage._replace(host=False) for stage in stages_of(row.pure, case)])
    method = solved.settings.method
    calls_back = isinstance(method, Direct) and not when.direct_and_dense.holds(solved)
    case = case._replace(call=PURE if case.call.is_pure and not calls_back else REPEATED)
    walks = when.suits_band_solves(solved)
    if method is not None and isinstance(method._layout, MultilevelLayout):
        first = [_correction(method._layout, case)]
    else:
        first = [] if walks else _iterations(case)
    shortcut = Stage(ActiveSetWalk(), BandLayout(), limit=1) if walks else None
    return _plan(case, first + _factorisations(case), shortcut)


def _iterations(case: Case) -> list[Stage]:
    """Those that suit the problem with bounds suit this one too."""
    if when.huge_and_dense.holds(case):
        return stages_of([run.dense_sweeps], case)
    if when.mesh.holds(case):
        spare = stages_of([only_if(when.doubtful_hint, run.sweeps)], case)
        return [_correction(run.DEFAULT_CYCLE._layout, case), *spare]
    suited = when.positive_diagonal.holds(case) and when.suits_sweeps(case)
    return stages_of([run.sweeps], case) if suited or when.doubtful_hint.holds(case) else []


def _correction(layout: Layout, case: Case) -> Stage:
    return Stage(Correction(), layout, Correction()._limit(case.n))


def _factorisations(case: Case) -> list[Stage]:
    methods = [Refinement()] if case.call.is_pure else [SemismoothNewton(), Refinement()]
    return [run.sparse_direct(method, case) for method in methods] if case.matrix.sparse else []


def _plan(case: Case, stages: list[Stage], shortcut: Stage | None = None) -> Plan:
    budget = sum(int(stage.limit) for stage in stages)
    return Plan(tuple(stages), budget, shortcut, platform=case.platform)
