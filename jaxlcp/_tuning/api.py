"""`tune`."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import optax
import tqdm

from .._methods import Form, Method, parameters
from .._solve import ConvergenceWarning, inputs
from .._solve.inputs import Data
from .._support.arrays import for_caller, is_readable, precision
from .._support.interrupts import held
from .._support.pytree import is_traced
from . import contest
from . import family as families
from .family import Family, score
from .result import Tuned
from .search import Effort, Search
from .space import guarded, resolve_fields


def tune(
    A: Any,
    q: Any,
    method: Method | None = None,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    z0: Any = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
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

    Args:
        A: As for `solve`; or several matrices of one pattern, as a list or a (k, n, n) array.
        q: A vector, or (k, n) for a family. A sharded q shards the tuning.
        method: The start. With None, the result is whichever is fastest by the clock: tuned
            multigrid or sweeps, with the safeguard on, the best constant ω, or the default itself.
        lower, upper, z0, atol, rtol, max_iterations: As for `solve`.
        fields: Maps each field to tune to "scalar", "row" or "sweep"; a list means scalars. The
            default for `RATMMS` is {"theta": "scalar", "omega3": "row"}, for `PSOR` a scalar ω,
            for the other sweeps scalar α and Ω₂, and for `Multigrid` all its weights.
        optimizer: Any optax optimiser. The default is clipped Adam with cosine decay.
        horizon: The sweeps to unroll. By default, 0.9 times the best verified count so far.
        steps: The gradient steps in a round. By default up to 150; fewer on large problems.
        rounds: The most rounds for the scalars, and again for the per-row and per-sweep fields.
        holdout: The share of a family, rounded down, that is kept out of tuning and reported apart.
        seed: Chooses the held-out members. Nothing else is random.
        progress: Whether to show a progress bar; by default, only on a terminal.

    >>> A, q = jaxlcp.gallery.example1(10)
    >>> tuned = jaxlcp.tune(A, q, jaxlcp.RATMMS(), atol=1e-5, rounds=2)
    >>> bool(tuned.after.iterations < tuned.before.iterations)
    True
    """
    started = time.perf_counter()
    method = inputs.resolved(method)
    if method is not None and not parameters.declared(method):
        raise TypeError(f"{type(method).__name__} has no parameters to tune")
    if is_traced(A, q, method, lower, upper, z0, atol, rtol):
        raise TypeError("tune cannot run inside a JAX transformation; write a loss with unroll")
    effort = _effort(optimizer, horizon, steps, rounds)
    if max_iterations is not None:
        max_iterations = inputs.count(max_iterations, "max_iterations")

    operator = families.stack(A)
    start = method or contest.first_sweep(operator)
    chosen = None if method is None and fields is None else resolve_fields(start, fields)
    data, dtype = _check(operator, Data(q, lower, upper, z0), start)

    hidden, losses = None if progress is None else not progress, []
    with held(), precision(dtype), tqdm.tqdm(desc="tuning", unit=" steps", disable=hidden) as bar:
        family = Family(
            families.with_levels(families.in_precision(operator, dtype), start),
            inputs.in_dtype(data, dtype),
            inputs.in_dtype(inputs.tolerance(atol, rtol), dtype),
            max_iterations,
            _held_out(families.count_members(operator, data), holdout, seed),
        )

        def search(start: Method) -> Search:
            return Search(family, guarded(start, False), effort, bar, losses)

        if method is None or chosen is None:
            best = contest.fastest(family, search, chosen)
        else:
            (found := search(method)).tune(chosen)
            best = guarded(found.method, bool(vars(method).get("safeguard")))
        seconds = time.perf_counter() - started

        before, after = family.solve(method), family.solve(best)
        everyone = np.ones_like(family.training)
        if method is not None and score(before, everyone)[:2] < score(after, everyone)[:2]:
            best, after = method, before
        times = contest.race(
            family, [method] if inputs.resolved(best) == method else [method, best]
        )
        if failures := score(after, everyone).failures:
            message = f"jaxlcp.tune: the best parameters found fail on {failures} problem(s)"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    before, after = for_caller(before, dtype), for_caller(after, dtype)
    solve_seconds = times[0], times[-1]
    return Tuned(best, before, after, np.array(losses), family.held_out, seconds, solve_seconds)


def _effort(optimizer: Any, horizon: int | None, steps: int | None, rounds: int) -> Effort:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an optax optimiser, not {optimizer!r}")
    for name, value in (("horizon", horizon), ("steps", steps), ("rounds", rounds)):
        if (value is not None or name == "rounds") and inputs.count(value, name) == 0:
            raise ValueError(f"{name} must be at least 1")
    return Effort(optimizer, horizon, steps, rounds)


def _check(operator: Any, data: Data, method: Method) -> tuple[Data, np.dtype]:
    """Check each matrix of the family that this process can read."""
    members = [operator]
    if operator._is_batch:
        readable = is_readable(operator)
        values = np.asarray(operator.values if readable else operator.values.addressable_data(0))
        members = [operator._replace(values=v) for v in values]
    (_, checked, dtype), *_ = (inputs.check(member, data, method) for member in members)
    if operator.shape[0] == 0:
        raise ValueError("an empty problem has nothing to tune")
    return checked, dtype


def _held_out(size: int, share: float, seed: int) -> np.ndarray:
    if not 0 <= share < 1:
        raise ValueError(f"holdout must be a share in [0, 1), not {share}")
    return np.sort(np.random.default_rng(seed).permutation(size)[: int(share * size)])
