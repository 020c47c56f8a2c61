"""`tune`."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import optax
import tqdm

from .._arrays import for_caller, is_readable, precision
from .._methods import PSOR, AdaptiveSOR, Method, Sweep
from .._operators import Operator
from .._pytree import is_traced
from .._solve import ConvergenceWarning, Solution, inputs
from .._solve.inputs import Data
from . import family as families
from .family import Family, score
from .result import Tuned
from .search import Effort, Search
from .space import Fields, Form, replace, require_forms, resolve_fields


def tune(
    A: Any,
    q: Any,
    method: Sweep | None = None,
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
        method: The start. With None, the sweep, its ordering and its fields are chosen for the
            fastest solve, and the result has its safeguard on.
        lower, upper, z0, atol, rtol, max_iterations: As for `solve`.
        fields: Maps each field to tune to "scalar", "row" or "sweep"; a list means scalars. The
            default for `RATMMS` is {"theta": "scalar", "omega3": "row"}, for `PSOR` a scalar ω,
            and for the others scalar α and Ω₂.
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
    inputs.require_method(method)
    if method is not None and not isinstance(method, Sweep):
        raise TypeError(f"{type(method).__name__} has no parameters to tune")
    if is_traced(A, q, method, lower, upper, z0, atol, rtol):
        raise TypeError("tune cannot run inside a JAX transformation; write a loss with unroll")
    effort = _effort(optimizer, horizon, steps, rounds)
    if max_iterations is not None:
        max_iterations = inputs.count(max_iterations, "max_iterations")

    operator = families.stack(A)
    start = method or PSOR(ordering="natural" if operator._pattern is None else "multicolour")
    free = method is None and fields is None
    chosen = _fastest_fields(operator) if free else resolve_fields(start, fields)
    require_forms(start, chosen)
    data, dtype = _check(operator, Data(q, lower, upper, z0), start)

    hidden = None if progress is None else not progress
    with precision(dtype), tqdm.tqdm(desc="tuning", unit=" steps", disable=hidden) as bar:
        family = Family(
            families.in_precision(operator, dtype),
            inputs.in_dtype(data, dtype),
            inputs.in_dtype(inputs.tolerance(atol, rtol), dtype),
            max_iterations,
            _held_out(families.count_members(operator, data), holdout, seed),
        )
        if method is None:
            start = replace(start, omega=_estimate_omega(family, start))
        search = Search(family, replace(start, safeguard=False), effort, bar)
        if method is None:
            search.find_relaxation()
            if operator._pattern is not None:
                search.try_natural_order()
        search.tune(chosen, scalars_first=method is not None)
        best = replace(search.method, safeguard=method is None or method.safeguard)
        seconds = time.perf_counter() - started

        (before, old), (after, new) = _timed(family, method), _timed(family, best)
        everyone = np.ones_like(family.training)
        if method is not None and score(before, everyone)[:2] < score(after, everyone)[:2]:
            best, after, new = method, before, old
        if failures := score(after, everyone).failures:
            message = f"jaxlcp.tune: the best parameters found fail on {failures} problem(s)"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    before, after = for_caller((before, after), dtype)
    return Tuned(best, before, after, np.array(search.losses), family.held_out, seconds, (old, new))


def _effort(optimizer: Any, horizon: int | None, steps: int | None, rounds: int) -> Effort:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an optax optimiser, not {optimizer!r}")
    for name, value in (("horizon", horizon), ("steps", steps), ("rounds", rounds)):
        if (value is not None or name == "rounds") and inputs.count(value, name) == 0:
            raise ValueError(f"{name} must be at least 1")
    return Effort(optimizer, horizon, steps, rounds)


def _fastest_fields(A: Operator) -> Fields:
    """Momentum makes a large sweep with few entries in a row half as slow again: not worth it."""
    n = A.shape[0]
    lean = n > 10_000 and A.values.shape[-1] <= 5 * n and A._pattern is not None
    return {"omega": "sweep"} if lean else {"omega": "sweep", "momentum": "sweep"}


def _check(operator: Any, data: Data, method: Sweep) -> tuple[Data, np.dtype]:
    """Check each matrix of the family that this process can read."""
    members = [operator]
    if families.has_many(operator):
        readable = is_readable(operator)
        values = np.asarray(operator.values if readable else operator.values.addressable_data(0))
        members = [operator._replace(values=v) for v in values]
    checked, *_ = (inputs.check(member, data, method) for member in members)
    if operator.shape[0] == 0:
        raise ValueError("an empty problem has nothing to tune")
    return checked.data, checked.dtype


def _held_out(size: int, share: float, seed: int) -> np.ndarray:
    if not 0 <= share < 1:
        raise ValueError(f"holdout must be a share in [0, 1), not {share}")
    return np.sort(np.random.default_rng(seed).permutation(size)[: int(share * size)])


def _estimate_omega(family: Family, start: Sweep) -> float:
    """The ω at which SOR's asymptotic rate, ω − 1, matches an untuned adaptive run."""
    found = family.verify(AdaptiveSOR(ordering=start._ordering))
    if found.failures or found.sweeps < 3:
        return 1.0
    return 1 + math.exp(-18 / found.sweeps)


def _timed(family: Family, method: Method | None) -> tuple[Solution, float]:
    """A run, and its warm time for each member."""
    solution, times = jax.block_until_ready(family.solve(method)), []
    for _ in range(3):
        started = time.perf_counter()
        jax.block_until_ready(family.solve(method))
        times.append(time.perf_counter() - started)
    return solution, min(times) / max(family.size, 1)
