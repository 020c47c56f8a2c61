"""One case's problems in all their forms, and a count of what went wrong with them."""

import collections
import dataclasses
import operator
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._platforms import code_for
from .families import Draw, Family
from .planted import Planted
from .routes import Route

_SLACK = 20  # On the typical loss of a solve on the true active set.
_NUDGE = 0.02  # How far a warm start is from the answer.


class Precision(NamedTuple):
    """What is asked of a dtype, and how hard its problems get.

    Attributes:
        leeway, slope: The errors of z and of a derivative that always pass.
        digits: Of the condition.
        spread, shift: The largest factor on a row or a column, and the largest shift.
    """

    leeway: float
    slope: float
    digits: float
    spread: float
    shift: float


PRECISIONS = {
    "float64": Precision(leeway=1e-5, slope=1e-4, digits=7, spread=1e3, shift=1e3),
    "float32": Precision(leeway=1e-3, slope=1e-2, digits=3.5, spread=10, shift=10),
}


class Drawn(NamedTuple):
    """Problems, the names of their forms, and their arrays with a leading axis."""

    problems: tuple[Planted, ...]
    forms: tuple[str, ...]
    batch: dict[str, np.ndarray]


class Case(NamedTuple):
    """Each problem that is drawn is solved in every form."""

    family: Family
    n: int
    route: Route
    draws: int
    boxed: bool = False
    dtype: str = "float64"

    def __str__(self) -> str:
        kind, executor, _, warm, dimension = self.route
        words = self.family.__name__, self.n, kind, executor, self.dtype
        marks = " boxed" * self.boxed + " warm" * warm + f" {dimension}D" * bool(dimension)
        return " ".join(map(str, words)) + marks

    def drawn(self, seed: int) -> Drawn:
        rng = np.random.default_rng([seed, zlib.crc32(str(self).encode())])
        draw = Draw(rng, self.n, PRECISIONS[self.dtype].digits, self.boxed, self.route.dimension)
        given = [_for_route(self.family(draw), self.route) for _ in range(self.draws)]
        forms, problems = zip(*(form for p in given for form in _forms(p, self, rng)), strict=True)
        arrays = [_with_start(p, rng) for p in problems]
        batch = {key: np.array([each[key] for each in arrays], self.dtype) for key in arrays[0]}
        return Drawn(problems, forms, batch)

    def check(self, seed: int) -> collections.Counter[str]:
        """Each verdict is counted in all, and also by form, as in "wrong z, rows"."""
        problems, forms, batch = self.drawn(seed)
        with jax.enable_x64(self.dtype == "float64"):
            found = self.route.run(problems[0].A.astype(self.dtype), batch, self.boxed)
        counts = collections.Counter[str]()
        as_given = True
        for i, (form, problem) in enumerate(zip(forms, problems, strict=True)):
            result = jax.tree.map(operator.itemgetter(i), found)
            as_given = result["converged"] if form == "given" else as_given
            verdicts = [*_verdicts(problem, result, self.dtype)]
            verdicts += ["status changed"] * int(result["converged"] != as_given)
            counts.update(verdicts + [f"{verdict}, {form}" for verdict in verdicts])
        return counts


class ForGPU(NamedTuple):
    """The same problems, by the code that a GPU gets, on whatever device there is."""

    case: Case

    def __str__(self) -> str:
        return f"{self.case} for a GPU"

    def check(self, seed: int) -> collections.Counter[str]:
        with code_for("gpu"):
            return self.case.check(seed)


def _verdicts(problem: Planted, result: dict[str, Any], dtype: str) -> Iterator[str]:
    precision = PRECISIONS[dtype]
    loss = problem.loss(dtype)
    exact = problem.exact
    yield "problems"
    if not result["converged"]:
        yield "failed"
    elif not _is_near(problem, result["z"], dtype):
        other = problem.nearest(result["z"])
        if other and _is_near(other, result["z"], dtype):
            yield "another solution"
            return
        yield "wrong z"
    tolerance = max(precision.slope, 5 * _SLACK * loss.error)
    expected = [(x, exact.first, 1.0) for x in result["first"]]
    expected += [(x, exact.second, exact.bend) for x in result["second"]]
    for found, right, size in expected:
        if not loss.is_clear:
            yield "near a kink"
            continue
        yield "derivatives"
        if not np.isfinite(found):
            yield "NaN"
        elif abs(found - right) > tolerance * size:
            yield "wrong derivative"


def _is_near(problem: Planted, z: np.ndarray, dtype: str) -> bool:
    return problem.error(z) <= max(PRECISIONS[dtype].leeway, _SLACK * problem.loss(dtype).error)


def _for_route(problem: Planted, route: Route) -> Planted:
    """A `LinearOperator` has no values to differentiate."""
    if route.operator != "LinearOperator":
        return problem
    return dataclasses.replace(problem, dA=0 * problem.dA)


def _forms(p: Planted, case: Case, rng: np.random.Generator) -> Iterator[tuple[str, Planted]]:
    """The same problem in other units, and from another origin."""
    precision = PRECISIONS[case.dtype]
    n = len(p.z)
    rows, columns = precision.spread ** rng.uniform(-1, 1, (2, n))
    weight = precision.spread ** rng.uniform(-3, 3)
    yield "given", p
    if case.route.operator in ("symmetric product", "contacts"):
        yield "columns", p.restated(rows=columns**0.5, columns=columns**0.5)
    else:
        yield "rows", p.restated(rows=rows)
        yield "columns", p.restated(columns=columns)
    # The multipliers of the constraints grow with the objective.
    in_objective = np.where(p.objective, weight, 1)
    yield "objective", p.restated(rows=in_objective, columns=in_objective / weight)
    if case.boxed:
        yield "shift", p.restated(shift=precision.shift * rng.uniform(-1, 1))


def _with_start(p: Planted, rng: np.random.Generator) -> dict[str, np.ndarray]:
    arrays = p.arrays()
    nudge = _NUDGE * rng.normal(size=len(p.z)) * (p.w == 0)
    return arrays | {"z0": arrays["z"] + nudge / p.columns}
