"""The tests of the tables, and their thresholds. Each may assume that the rows above it failed."""

import math

from ..._constraints import Box, Friction
from ..._linear import FEW_BOUNDS, NARROW, DenseLayout
from ..._methods import Direct, ProductIteration, Sweep
from .case import Case
from .plan import PIVOTED, TINY
from .rows import Condition, condition
from .traits import ALWAYS_DENSE, DENSE_LIMIT, DENSIFY_LIMIT, DENSITY, MESH

_COMPILED_MESH = 30_000  # Compiled sweeps are so fast that cycles only win from this size on.
_HINTED_MESH = 100_000  # Up to here they win too little to be worth compiling beside sweeps.
_SWEEPS_SPREAD = 2  # Up to this spread, sweeps are worth a try before a wide band is factorised.
_COMPILED_BAND = 5_000  # Up to here the host's fixed cost outweighs its faster solves with a band.
# Nominal seconds of a factorisation: worth a gamble, and as dear as a test of the condition.
_CHEAP, _TESTED = 0.02, 0.1
# So many sweeps, over so many entries in all, take the host a tenth of the time of compiling them.
_FEW_SWEEPS, _BRIEF = 100, 20_000_000
# The entries that a band may have in a program: for each of the matrix's, and in any case.
_BAND_FILL = 8
_SPARE_BAND, _NEEDED_BAND = 2**20, 2**24

anything = Condition("none of the above fits", lambda case: True)


@condition("there is no friction")
def frictionless(case: Case) -> bool:
    return not isinstance(case.data.constraints, Friction)


@condition("the constraints are not bounds on each entry")
def other_constraints(case: Case) -> bool:
    return not isinstance(case.data.constraints, Box)


# Without entries


@condition("A has no entries, and is declared symmetric")
def symmetric_products(case: Case) -> bool:
    return not case.matrix.A._has_entries and case.matrix.A._is_declared_symmetric


@condition("A has no entries")
def products(case: Case) -> bool:
    return not case.matrix.A._has_entries


@condition("two products on the host find A symmetric")
def seems_symmetric_to_host(case: Case) -> bool:
    return (not case.call.traced or case.matrix.A._is_on_host) and case.matrix.is_symmetric


@condition(f"n ≤ {DENSIFY_LIMIT:,}, on one device")
def can_be_assembled(case: Case) -> bool:
    return case.n <= DENSIFY_LIMIT and not case.matrix.A._is_sharded


# Dense


@condition(
    f"A is dense, with n ≤ {DENSE_LIMIT:,}; or sparse, with n ≤ {ALWAYS_DENSE}; or has "
    f"n ≤ {DENSIFY_LIMIT:,} and at least one entry in {DENSITY} stored"
)
def dense(case: Case) -> bool:
    return case.matrix.goes_dense


@condition(f"n > {PIVOTED}, and A counts as dense")
def large_and_dense(case: Case) -> bool:
    return case.n > PIVOTED and dense.holds(case)


@condition("A is known to be symmetric, with a positive diagonal")
def symmetric(case: Case) -> bool:
    return case.matrix.is_symmetric and case.matrix.has_positive_diagonal


@condition(f"n ≤ {TINY}, and the solve is compiled")
def tiny(case: Case) -> bool:
    return case.n <= TINY and not case.call.once


@condition(f"A is dense, with n > {DENSE_LIMIT:,}")
def huge_and_dense(case: Case) -> bool:
    return not case.matrix.sparse


# Sparse


@condition(
    "the diagonal is positive, and A was prepared for `Multigrid`, or is nearly an M-matrix, "
    f"barely dominant and from a mesh, with n ≥ {MESH:,} (compiled: {_COMPILED_MESH:,}; with "
    f"traced values in a pure program, {_HINTED_MESH:,} unless it is worse conditioned than a "
    "Laplacian)"
)
def mesh(case: Case) -> bool:
    matrix = case.matrix
    if not matrix.has_positive_diagonal:
        return False
    if matrix.has_levels:
        return True
    if not ((case.call.once or case.n >= _COMPILED_MESH) and matrix.may_suit_multigrid):
        return False
    holds_sweeps_anyway = case.call.is_pure and matrix.hinted and case.n < _HINTED_MESH
    return not (holds_sweeps_anyway and matrix.yields_to_krylov(3 * math.isqrt(case.n) // 2))


@condition(
    "the values are traced, no typical ones were prepared, the diagonal is stored, and it is no "
    "time step"
)
def unknown_values(case: Case) -> bool:
    matrix = case.matrix
    return matrix.sample is None and matrix.stores_diagonal and not time_step.holds(case)


@condition(
    f"the diagonal is positive, it is no time step, and either the band is wider than {NARROW} and "
    f"no row's other entries add up to over {_SWEEPS_SPREAD} times its diagonal, or A is well "
    "conditioned and is compiled or costly to factorise"
)
def easy_for_sweeps(case: Case) -> bool:
    positive = case.matrix.has_positive_diagonal
    return positive and not time_step.holds(case) and suits_sweeps(case)


def suits_sweeps(case: Case) -> bool:
    matrix = case.matrix
    if matrix.is_narrow:
        return not case.call.once and matrix.is_easy
    if matrix.spread <= _SWEEPS_SPREAD:
        return True
    costly = not case.call.once or not matrix.factorises_within(_TESTED)
    return costly and matrix.is_easy


@condition(
    "the values are traced in a pure program, the prepared ones brought no levels, the diagonal is "
    f"stored, and the band is wider than {NARROW}"
)
def doubtful_hint(case: Case) -> bool:
    matrix = case.matrix
    if not (case.call.is_pure and matrix.hinted):
        return False
    return not (matrix.has_levels or matrix.is_narrow) and matrix.stores_diagonal


@condition(
    f"the call is eager, the diagonal is positive, and under {FEW_BOUNDS:.0%} of the unknowns have "
    "a bound"
)
def few_bounds(case: Case) -> bool:
    return not case.call.traced and case.matrix.has_positive_diagonal and case.data.has_few_bounds


@condition("the call is eager, the diagonal is positive, and A is too large to factorise")
def too_large(case: Case) -> bool:
    eager = not case.call.traced
    return eager and case.matrix.has_positive_diagonal and case.matrix.factor_seconds == math.inf


@condition("the diagonal is positive")
def positive_diagonal(case: Case) -> bool:
    return case.matrix.has_positive_diagonal


@condition("there is a `z0`, or a factorisation is cheap")
def worth_a_gamble(case: Case) -> bool:
    return case.data.z0 is not None or case.matrix.factorises_within(_CHEAP)


@condition("there is a `z0`, and the band fits")
def warm_on_a_band(case: Case) -> bool:
    return case.data.z0 is not None and band_fits(case)


def band_fits(case: Case) -> bool:
    """Whether a pure program can afford to factorise it.

    It reserves its fallback's workspace whether that is used or not. So a matrix that sweeps or
    cycles are likely to suit gets little.
    """
    matrix = case.matrix
    spare = matrix.is_diffusion or matrix.sample is None or (matrix.hinted and suits_sweeps(case))
    room = max(_BAND_FILL * matrix.A._entries, _SPARE_BAND if spare else _NEEDED_BAND)
    return case.n * matrix.bandwidth <= room and matrix.bandwidth <= DENSIFY_LIMIT


@condition(f"n ≤ {DENSIFY_LIMIT:,}")
def can_be_made_dense(case: Case) -> bool:
    return case.n <= DENSIFY_LIMIT


# Shortcuts


@condition(
    f"the solve is compiled, there is a `z0`, n > {TINY}, and A is sparse, with a positive "
    f"diagonal and a band of at most {NARROW}, and is tridiagonal, or counts as dense, or is ill "
    f"conditioned with n ≤ {_COMPILED_BAND:,} (in a pure program, any n)"
)
def time_step(case: Case) -> bool:
    return case.data.z0 is not None and case.n > TINY and suits_band_solves(case)


def suits_band_solves(case: Case) -> bool:
    """A tridiagonal solve costs a few sweeps, and one with a wider band a few dozen."""
    matrix = case.matrix
    if case.call.once or not matrix.sparse or matrix.has_levels:
        return False
    if not (matrix.is_narrow and matrix.has_positive_diagonal):
        return False
    beats_host = case.call.is_pure or case.n <= _COMPILED_BAND
    return matrix.bandwidth <= 1 or matrix.goes_dense or (beats_host and not matrix.is_easy)


@condition(f"the solve is compiled, and n ≤ {PIVOTED}")
def small(case: Case) -> bool:
    return case.n <= PIVOTED and not case.call.once


# Named methods


@condition(
    "it is `Lemke`; or it is another direct method, and A counts as dense or, in a pure program, "
    f"has n ≤ {DENSIFY_LIMIT:,}"
)
def direct_and_dense(case: Case) -> bool:
    if not isinstance(case.method, Direct):
        return False
    matrix = case.matrix
    is_small = matrix.goes_dense or (case.n <= DENSIFY_LIMIT and case.call.is_pure)
    return is_small or not matrix.sparse or isinstance(case.method._layout, DenseLayout)


@condition("it is any other direct method")
def direct(case: Case) -> bool:
    return isinstance(case.method, Direct)


@condition("it is `ProjectedCG`")
def only_multiplies(case: Case) -> bool:
    return isinstance(case.method, ProductIteration)


@condition(
    "it is a coloured sweep on a raw sparse matrix, and `max_iterations` is at most "
    f"{_FEW_SWEEPS}, and times the number of entries at most {_BRIEF:,}"
)
def brief(case: Case) -> bool:
    if case.settings.on_host or not case.call.once:
        return case.call.once
    method = case.method
    sweeps = case.settings.max_iterations
    if not (case.matrix.sparse and isinstance(method, Sweep) and method._layout.coloured):
        return False
    return sweeps is not None and sweeps <= min(
        _FEW_SWEEPS, _BRIEF / max(case.matrix.A._entries, 1)
    )


@condition("`safeguard` is set")
def safeguarded(case: Case) -> bool:
    return bool(vars(case.method).get("safeguard"))
