"""`tune`."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import optax
import tqdm

from .._constraints import Coulomb
from .._methods import Form, Method, parameters
from .._operators import Operator
from .._solve import ConvergenceWarning, inputs
from .._solve.stopping.criterion import Tolerance
from .._support.arrays import for_caller, is_readable, precision
from .._support.interrupts import held
from .._support.pytree import is_traced
from . import contest, members, priors, tasks
from .clock import Clock
from .family import Family
from .fields import resolve_fields
from .ragged import Ragged
from .result import Tuned
from .search import Effort
from .uniform import Uniform


def tune(
    A: Any,
    q: Any,
    method: Method | None = None,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    friction: Coulomb | Sequence[Coulomb] | None = None,
    z0: Any = None,
    x0: Any = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    fields: Mapping[str, Form] | Iterable[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    horizon: int | None = None,
    steps: int | None = None,
    rounds: int = 12,
    holdout: float = 0.25,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuned:
    """Find parameters that solve this problem, or this family, in fewer sweeps.

    Each round descends on the log of the residual after a fixed number of unrolled sweeps, and an
    ordinary convergent run then verifies it. The result never verifies worse than the method given.
    With a `budget`, the aim is instead the least residual after exactly so many sweeps.

    Args:
        A: As for `solve`; or several matrices, as a list or a (k, n, n) array. Those of a list may
            differ in pattern and size, if no parameter has a value for each row.
        q: A vector, or for a family (k, n) or a list of vectors. A sharded q shards the tuning.
        method: The start. With None, the result is whichever costs least: tuned multigrid or
            sweeps, with the safeguard on, the best constant ω, or the default itself. With None and
            a budget, it is projected SOR with ω, momentum and extrapolation for each sweep.
        lower, upper, friction, z0, x0: As for `solve`; for a family, also a list with one for each.
        atol, rtol, max_iterations: As for `solve`. With a budget, they only concern the report.
        budget: The sweeps, or cycles, that each solve will get. The result is then no worse than
            the start on any training member, down to rounding.
        time_limit: The seconds after which to return the best verified method so far. A compilation
            that is running ends first, and the runs for the report come after.
        fields: Maps each field to tune to "scalar", "row" or "sweep"; a list means scalars. The
            default for `RATMMS` is {"theta": "scalar", "omega3": "row"}, for `PSOR` a scalar ω,
            for the other sweeps scalar α and Ω₂, and for `Multigrid` all its weights.
        optimizer: Any optax optimiser. The default is clipped Adam with cosine decay.
        horizon: The sweeps to unroll. By default, one fewer than the best count so far.
        steps: The gradient steps in a round. By default a few hundred; fewer on large problems,
            or if the first of them gain nothing.
        rounds: The most rounds for the scalars, and again for the per-row and per-sweep fields.
        holdout: The share of a family, rounded down, that is kept out of tuning and reported apart.
        seed: Chooses the held-out members. Nothing else is random.
        progress: Whether to show a progress bar; by default, only on a terminal.

    >>> A, q = jaxlcp.gallery.example1(10)
    >>> tuned = jaxlcp.tune(A, q, jaxlcp.RATMMS(), atol=1e-5, rounds=2)
    >>> bool(tuned.after.iterations < tuned.before.iterations)
    True
    """
    clock = Clock(inputs.seconds(time_limit))
    method = inputs.resolved(method)
    if method is not None and not parameters.declared(method):
        raise TypeError(f"{type(method).__name__} has no parameters to tune")
    if is_traced(A, q, method, lower, upper, friction, z0, x0, atol, rtol):
        raise TypeError("tune cannot run inside a JAX transformation; write a loss with unroll")
    _require_effort(optimizer, budget=budget, horizon=horizon, steps=steps, rounds=rounds)
    if max_iterations is not None:
        max_iterations = inputs.count(max_iterations, "max_iterations")

    matrices = members.matrices_of(A, q)
    if method is None and isinstance(matrices, Operator) and not matrices._has_splittings:
        raise TypeError(
            "the methods that tune chooses from need the entries of A, and the default solve of a "
            "matrix-free operator has no parameters; name a method of your own"
        )
    ragged = isinstance(matrices, list)
    start = method or contest.first_sweep(matrices[0] if ragged else matrices)
    if method is None and fields is None and budget is not None:
        fields = priors.UNDER_A_BUDGET
    chosen = resolve_fields(start, fields, ragged)
    family, dtype = _family(
        matrices,
        members.Vectors(q, lower, upper, z0, x0),
        friction,
        start,
        inputs.tolerance(atol, rtol),
        clock,
        max_iterations=max_iterations,
        holdout=holdout,
        seed=seed,
    )

    hidden = None if progress is None else not progress
    with held(), precision(dtype), tqdm.tqdm(desc="tuning", unit=" steps", disable=hidden) as bar:
        effort = Effort(optimizer, horizon, steps, rounds, bar, losses=[])
        if budget is not None:
            tuned = tasks.within_budget(family, start, chosen, effort, int(budget))
        elif method is not None:
            tuned = tasks.named(family, method, chosen, effort)
        else:
            tuned = tasks.unnamed(family, None if fields is None else chosen, effort)
        failures = family.score(tuned.after, np.ones(family.size, bool)).failures
    if failures and budget is None:
        message = f"jaxlcp.tune: the best parameters found fail on {failures} problem(s)"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    before, after = for_caller(tuned.before, dtype), for_caller(tuned.after, dtype)
    return dataclasses.replace(tuned, before=before, after=after)


def _require_effort(optimizer: Any, **counts: int | None) -> None:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an optax optimiser, not {optimizer!r}")
    for name, value in counts.items():
        if (value is not None or name == "rounds") and inputs.count(value, name) == 0:
            raise ValueError(f"{name} must be at least 1")
    if counts["budget"] is not None and counts["horizon"] is not None:
        raise ValueError("a budget is its own horizon; give only one of the two")


def _family(
    matrices: Operator | list[Operator],
    vectors: members.Vectors,
    friction: Any,
    method: Method,
    tolerance: Tolerance,
    clock: Clock,
    **common: Any,
) -> tuple[Family, np.dtype]:
    if isinstance(matrices, list):
        each, dtype = members.ragged(matrices, vectors, friction, method)
        kind = functools.partial(Ragged, members=each)
    else:
        A, data, dtype = members.uniform(matrices, vectors, friction, method)
        clock.shared = not is_readable(A, data)
        kind = functools.partial(Uniform, A=A, data=data)
    with precision(dtype):
        return kind(tolerance=inputs.in_dtype(tolerance, dtype), clock=clock, **common), dtype
