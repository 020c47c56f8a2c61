"""The rows for problems with friction, with their tests and their stages."""

from ..._constraints import Friction
from ..._linear import DenseLayout, FactorisedLayout, KrylovLayout, Layout, ProductLayout
from ..._methods import PSOR, ProximalNewton
from ..solution import OPEN, Status
from . import conditions as when
from .case import Case
from .plan import Stage
from .rows import Row, condition, on_host, only_if, step
from .traits import DENSIFY_LIMIT

_NEWTON = ProximalNewton()
_SWEEP = PSOR(ordering="multicolour")

# The Newton steps in which the error has to halve: enough for a few rounds of all tactics, and one
# more for each row. While a pile shifts its loads, the error can rest for hundreds.
_LEAST_PATIENCE, _MOST_PATIENCE = 300, 1_000
_SWEEPS, _SWEEP_PATIENCE = 10_000, 500  # Sweeps that are slower than this should hand over.
_SMALL = 100  # Up to here a dense factorisation takes less than setting up a sparse one.
_DENSITY = 8  # With one nonzero in so many, a sparse factorisation saves nothing.


@condition("there is friction")
def present(case: Case) -> bool:
    return isinstance(case.data.constraints, Friction)


@condition("there is friction, and A has no entries")
def without_entries(case: Case) -> bool:
    return present.holds(case) and when.products.holds(case)


@condition(
    f"there is friction, and A counts as dense or, in a pure program, has n ≤ {DENSIFY_LIMIT:,}"
)
def dense(case: Case) -> bool:
    small = case.call.is_pure and case.n <= DENSIFY_LIMIT
    return present.holds(case) and (case.matrix.goes_dense or small)


@condition("A was prepared, or there is a batch")
def repeated(case: Case) -> bool:
    return not case.call.once


@condition(f"n > {DENSIFY_LIMIT:,}, or it is sharded")
def cannot_be_assembled(case: Case) -> bool:
    return not when.can_be_assembled.holds(case)


@condition("the diagonal is positive, and the factors of A would fill in")
def fills_in(case: Case) -> bool:
    return case.matrix.has_positive_diagonal and case.matrix.fills_in


def _newton(layout: Layout, case: Case) -> Stage:
    patience = min(_LEAST_PATIENCE + case.n, _MOST_PATIENCE)
    return Stage(_NEWTON, layout, _NEWTON._limit(case.n), patience)


@step("`ProximalNewton`")
def dense_newton(case: Case) -> Stage:
    return _newton(DenseLayout(), case)


@step("`ProximalNewton`")
def newton(case: Case) -> Stage:
    """For the host, which also factorises an array of mostly zeros as a sparse matrix."""
    is_dense = case.n <= _SMALL or case.n**2 <= _DENSITY * case.matrix.nonzeros
    return _newton(DenseLayout() if is_dense else FactorisedLayout(), case)


@step("`ProximalNewton` with Krylov solves")
def krylov_newton(case: Case) -> Stage:
    return _newton(KrylovLayout() if case.matrix.sparse else ProductLayout(), case)


@step("Gauss–Seidel")
def sweeps(case: Case) -> Stage:
    return Stage(_SWEEP, _SWEEP._layout.given(case.data.constraints), _SWEEPS, _SWEEP_PATIENCE)


def hand_over(case: Case) -> tuple[tuple[Status, ...], int]:
    """The statuses on which a callback takes over, and the most iterations that it can need."""
    return (*OPEN, Status.STALLED), 2 * (_NEWTON._limit(case.n) + _SWEEPS)


_AGAIN = only_if(when.positive_diagonal, sweeps, newton)

FRICTION = (
    Row(
        "friction by products",
        without_entries,
        "Factorisations are far sturdier than Krylov solves, and n products give the entries.",
        eager=(
            only_if(cannot_be_assembled, krylov_newton),
            only_if(when.can_be_assembled, on_host(dense_newton)),
        ),
        pure=(krylov_newton,),
    ),
    Row(
        "dense friction",
        dense,
        "About ten Newton steps solve a small problem. Sweeps lead elsewhere if they do not.",
        eager=(only_if(repeated, dense_newton), on_host(newton, _AGAIN)),
        pure=(dense_newton,),
        before_callback=(dense_newton,),
    ),
    Row(
        "sparse friction",
        present,
        "Newton steps end where sweeps would crawl. Sweeps get the first try if a step is dear.",
        eager=(on_host(only_if(fills_in, sweeps), newton, _AGAIN),),
        pure=(only_if(when.positive_diagonal, sweeps), krylov_newton),
        before_callback=(),
        needs_factors=True,
    ),
)
