"""`compare`."""

import collections
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import tqdm

from .._constraints import Coulomb
from .._methods import Method
from .._operators import Operator
from .._solve import Solution, inputs, prepare
from .._solve.api import solve_quietly
from .._solve.data import Data
from .._solve.monitor import Monitor
from .._support import programs
from .._support.pytree import is_traced
from .._support.stopwatch import timed, warm_medians
from .result import Comparison

_ROUNDS = 5  # The median of so many survives two calls that were disturbed.
_FILL = 1.0  # Short calls get more rounds, to fill so many seconds.


def compare(
    A: Any,
    q: Any,
    methods: Mapping[str, Method | None] | Iterable[Method | None],
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    friction: Coulomb | None = None,
    z0: Any = None,
    x0: Any = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Solve one problem by several methods, for a table of IT, CPU and RES and a plot of residuals.

    All get the same start and stopping rule. The times are warm: A is analysed and each method is
    compiled first. Then the methods take turns, five times or more, and each gets its median.
    A method that does not converge is reported so, without a warning, and is not timed.

    Args:
        A, q: One problem, as for `solve`.
        lower, upper, friction, z0, x0, atol, rtol, max_iterations: As for `solve`.
        methods: A dictionary from names to methods, or a list of methods, which are then named by
            their classes. None stands for the default solve.
        progress: Whether to show a progress bar; by default, only on a terminal.

    >>> A, q = jaxlcp.gallery.example1(10)
    >>> table = jaxlcp.compare(A, q, [jaxlcp.MMS(), jaxlcp.PSOR()], atol=1e-5)
    >>> {name: int(solution.iterations) for name, solution in table.solutions.items()}
    {'MMS': 50, 'PSOR': 20}
    """
    named = _named(methods)
    operator = A if isinstance(A, Operator) else prepare(A)
    data = Data.of(q, lower, upper, z0, x0, friction)
    if is_traced(operator, data, named, atol, rtol):
        raise TypeError("compare reads a clock, so it cannot run inside a JAX transformation")
    if inputs.check(operator, data, None)[1].members is not None:
        raise ValueError("compare takes one problem, not a batch")
    for name, method in named.items():  # No time is spent before the last one has been checked.
        try:
            inputs.check(operator, data, inputs.resolved(method))
        except (ValueError, TypeError) as error:
            raise type(error)(f"{name}: {error}") from None

    def run(method: Method | None, limit: int | None, history: bool = False) -> Solution:
        settings = inputs.settings(operator, method, atol, rtol, limit, history, False)
        return solve_quietly(operator, data, settings, Monitor(progress=False))

    hidden = None if progress is None else not progress
    solutions = {}
    first = {}
    with programs.kept():
        for name, method in tqdm.tqdm(named.items(), "comparing", leave=False, disable=hidden):
            first[name] = timed(functools.partial(run, method, max_iterations))[1]
            solutions[name] = run(method, max_iterations, history=True)  # Too slow to be timed.
        solved = [name for name in named if solutions[name].converged]
        calls = [
            functools.partial(run, named[name], limit)
            for name in solved
            for limit in (max_iterations, 0)
        ]
        seconds = warm_medians(calls, _ROUNDS, _FILL)
    untimed = dict.fromkeys(named, math.nan)
    return Comparison(
        solutions=solutions,
        seconds=untimed | dict(zip(solved, seconds[0::2], strict=True)),
        fixed_seconds=untimed | dict(zip(solved, seconds[1::2], strict=True)),
        first_seconds=first,
        _atol=atol,
    )


def _named(methods: Any) -> dict[str, Method | None]:
    if isinstance(methods, Mapping):
        named = {str(name): method for name, method in methods.items()}
    elif isinstance(methods, Iterable) and not isinstance(methods, str):
        named = {}
        seen = collections.Counter()
        for method in methods:
            kind = "default" if method is None else type(method).__name__
            seen[kind] += 1
            named[kind if seen[kind] == 1 else f"{kind} ({seen[kind]})"] = method
    else:
        raise TypeError(f"methods must be a list or a dictionary of methods, not {methods!r}")
    if not named:
        raise ValueError("methods is empty, so there is nothing to compare")
    return named
