"""What a solve runs. In each table the first row that fits applies.

`explain` prints from these, and a test holds the manual's tables to them.
"""

from . import conditions as when
from . import steps as run
from .friction import FRICTION
from .rows import Row, on_host, only_if

_STURDY = run.pivots_and_interior_point, run.lemke_restarts
_DENSE = run.dense_newton, *_STURDY
_ASSEMBLED = only_if(when.can_be_assembled, *_DENSE, run.dense_last_word)
_BY_PRODUCTS = (
    only_if(when.seems_symmetric_to_host, run.conjugate_gradients),
    run.newton_krylov,
    run.extragradient,
)
_PIVOTS = only_if(when.can_be_made_dense, on_host(run.lemke, run.lemke_restarts))
_AFTER_ITERATIONS = run.newton_or_polish, run.interior_point, run.last_word, _PIVOTS

OTHER_CONSTRAINTS = Row.for_any_call(
    "other constraints",
    when.other_constraints,
    "Only the extragradient method needs nothing of them but a projection.",
    run.extragradient,
)

WITHOUT_ENTRIES = (
    Row(
        "symmetric products",
        when.symmetric_products,
        "Conjugate gradients need one product in a step. If they fail on a small problem, n "
        "products give its entries.",
        eager=(run.conjugate_gradients, _ASSEMBLED),
        pure=(run.conjugate_gradients,),
    ),
    Row(
        "products",
        when.products,
        "Newton steps are quick on an M-matrix, and the extragradient method solves any monotone "
        "problem. A symmetry that was only observed may be slightly off.",
        eager=(*_BY_PRODUCTS, _ASSEMBLED),
        pure=_BY_PRODUCTS,
    ),
)

WITH_ENTRIES = (
    Row(
        "large and dense",
        when.large_and_dense,
        "If A is symmetric and semidefinite, conjugate gradients find the active set for the cost "
        "of a factorisation or two. The later methods are sturdier.",
        eager=(run.convex_newton, *_STURDY, run.dense_last_word),
        pure=(run.convex_newton, run.paths_and_interior_point),
        before_callback=(run.convex_newton,),
    ),
    Row(
        "tiny",
        when.tiny,
        "The shortcut has solved nearly all such problems, and the rest need sturdy pivoting.",
        eager=(*_STURDY, run.dense_last_word),
        pure=(run.lemke_paths,),
        before_callback=(),
    ),
    Row(
        "dense",
        when.dense,
        "A few dense factorisations solve most problems, and the later methods are sturdier.",
        eager=(*_DENSE, run.dense_last_word),
        pure=_DENSE,
        before_callback=(run.dense_newton,),
    ),
    Row.for_any_call(
        "huge and dense",
        when.huge_and_dense,
        "A factorisation would take too long.",
        only_if(when.symmetric, run.dense_conjugate_gradients),
        run.dense_sweeps,
    ),
    Row(
        "mesh",
        when.mesh,
        "Multigrid takes about ten cycles, however fine the mesh is.",
        eager=(run.cycles, *_AFTER_ITERATIONS),
        pure=(run.cycles, only_if(when.doubtful_hint, run.sweeps), run.interior_point),
        before_callback=(run.cycles,),
    ),
    Row(
        "unknown values",
        when.unknown_values,
        "Sweeps are cheap to try. A callback need not guess, since the host sees the values.",
        pure=(run.sweeps, run.interior_point),
        before_callback=(),
    ),
    Row(
        "easy for sweeps",
        when.easy_for_sweeps,
        "Sweeps are likely to converge sooner than factorisations would.",
        eager=(run.sweeps, *_AFTER_ITERATIONS),
        pure=(run.sweeps, run.interior_point),
        before_callback=(run.sweeps,),
    ),
    Row(
        "doubtful hint",
        when.doubtful_hint,
        "The prepared values do not suit sweeps, but they may be placeholders, and sweeps may be "
        "all that the program can afford.",
        pure=(run.sweeps, run.interior_point),
        needs_factors=True,
    ),
    Row(
        "few bounds",
        when.few_bounds,
        "The problem is nearly linear, so its active set is found in a few steps.",
        eager=(run.active_set, run.patient_interior_point, run.last_word, _PIVOTS),
    ),
    Row(
        "too large to factorise",
        when.too_large,
        "Each Newton step would be a long Krylov solve, so sweeps get the first try.",
        eager=(run.sweeps, *_AFTER_ITERATIONS),
    ),
    Row(
        "positive diagonal",
        when.positive_diagonal,
        "Sweeps would be slow. From a cold start active-set steps seldom end on such a matrix, "
        "while the interior-point method takes a few dozen factorisations.",
        eager=(
            only_if(when.worth_a_gamble, run.newton),
            run.patient_interior_point,
            run.last_word,
            _PIVOTS,
        ),
        pure=(only_if(when.warm_on_a_band, run.newton), run.interior_point),
        before_callback=(),
        needs_factors=True,
    ),
    Row(
        "any other",
        when.anything,
        "A diagonal entry of 0 or less, as in a linear program, rules out sweeps.",
        eager=(run.patient_interior_point, _PIVOTS),
        pure=(run.interior_point,),
        before_callback=(),
        needs_factors=True,
    ),
)

DEFAULT = *FRICTION, OTHER_CONSTRAINTS, *WITHOUT_ENTRIES, *WITH_ENTRIES

SHORTCUTS = (
    Row.for_any_call(
        "time step",
        when.time_step,
        "From the last step's solution, the active set moves by only a few rows.",
        run.walk,
    ),
    Row.for_any_call(
        "small",
        when.small,
        "One path of pivots solves definite, semidefinite and copositive-plus problems, and "
        "pyramids of friction.",
        run.homotopy,
    ),
)
"""They come before the rows `WITH_ENTRIES`, and usually leave those nothing to do."""

_SAFE = only_if(when.frictionless, run.safe_sweeps), run.gauss_seidel
_GUARDED = run.named, only_if(when.safeguarded, *_SAFE)

NAMED = (
    Row.for_any_call(
        "direct and dense",
        when.direct_and_dense,
        "It runs where the default's dense stages would; with `host_callback=True`, on the host.",
        run.named_dense,
    ),
    Row.for_any_call(
        "direct and sparse",
        when.direct,
        "Only the host has sparse factorisations, so a program calls back to it.",
        run.named_sparse,
    ),
    Row.for_any_call(
        "by products",
        when.only_multiplies,
        "It runs where the default's iterations would.",
        run.named_by_products,
    ),
    Row(
        "a few sweeps",
        when.brief,
        "A simulation runs so few on a new pattern in each step, and compiling would take longer.",
        eager=(on_host(*_GUARDED),),
    ),
    Row.for_any_call(
        "iteration",
        when.anything,
        "A sweep, a cycle or a method of your own is compiled.",
        *_GUARDED,
    ),
)
