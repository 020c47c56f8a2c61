"""What it costs to name no method: the default's time over that of the quickest right one."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxlcp
from jaxlcp import gallery
from jaxlcp._support.stopwatch import timed

from ._measure import compiled, race
from ._report import Report, Row, parser, progress

_ACCURACY = 1e-5  # Of a unique z, beside the default's.
_RESIDUAL = 1e-6  # For any other answer: with the rows scaled, beside z.
# A program cannot be stopped. So a method only takes part if it solves the first member eagerly
# within this many times the default's time, and gets this many times those iterations for the rest.
_PATIENCE = 10
_LEAST_SECONDS, _LEAST_ITERATIONS = 0.3, 100
_CONTENDER = 2  # Only those whose one call came within this factor of the quickest are raced.

Call = Callable[[], jaxlcp.Solution]


class Case(NamedTuple):
    """q may be a batch, and then so may A."""

    name: str
    A: Any
    q: np.ndarray
    options: dict[str, Any]
    unique: bool = True  # Whether z is.

    @property
    def first(self) -> "Case":
        if self.q.ndim == 1:
            return self
        return self._replace(A=self.A[0] if self._has_many else self.A, q=self.q[0])

    @property
    def _has_many(self) -> bool:
        return len(self.A.shape) == 3

    def eager(self, method: jaxlcp.Method | None, **more: Any) -> Call:
        return lambda: jaxlcp.solve(self.A, self.q, method, progress=False, **self.options, **more)

    def traced(self, method: jaxlcp.Method | None, **more: Any) -> Call:
        """A dense matrix is an argument. Any other is prepared, and closed over."""
        is_dense = isinstance(self.A, np.ndarray)
        operator = jaxlcp.prepare(self.A, method) if scipy.sparse.issparse(self.A) else self.A

        def solve(A: Any, q: jax.Array) -> jaxlcp.Solution:
            return jaxlcp.solve(A if is_dense else operator, q, method, **self.options, **more)

        whole = jax.vmap(solve, (0 if self._has_many else None, 0)) if self.q.ndim == 2 else solve
        return compiled(whole, self.A if is_dense else None, self.q)

    def is_solved_by(self, solution: jaxlcp.Solution) -> bool:
        """For a matrix with bounds, the residual is formed again here."""
        if not np.all(solution.converged):
            return False
        if isinstance(self.A, jaxlcp.Operator) or "friction" in self.options:
            return True
        z = np.asarray(solution.z)
        w = self.q + (np.einsum("kij,kj->ki", self.A, z) if self._has_many else z @ self.A.T)
        bounds = self.options.get("lower", 0), self.options.get("upper", np.inf)
        norms = abs(self.A).sum(axis=-1)
        residual = z - np.clip(z - w / np.where(norms > 0, norms, 1), *bounds)
        return bool(abs(residual).max() <= _RESIDUAL * abs(z).max())

    def is_right(self, solution: jaxlcp.Solution, default: jaxlcp.Solution) -> bool:
        if not self.unique:
            return self.is_solved_by(solution)
        mine, theirs = np.asarray(solution.z), np.asarray(default.z)
        is_near = abs(mine - theirs).max() <= _ACCURACY * abs(theirs).max()
        return bool(np.all(solution.converged) and is_near)


def cases(seed: int) -> Iterator[Case]:
    grids = {"example1": 60, "example2": 60, "obstacle": 100, "mesh_obstacle": 5000}
    for name, size in grids.items():
        A, q = getattr(gallery, name)(size)
        yield Case(name, A, q, {})
    yield Case("obstacle_family", *gallery.obstacle_family(40, 8, seed), {})
    unique = {"beam": 1000, "plate": 30, "composite": 60, "inclusion": 40, "cantilever": 16}
    unique |= {"cantilever_3d": 4, "stopping": 2000, "stopping_2d": 60, "heston": 40}
    others = {"pile": 24, "pile_3d": 7, "linear_program": 300, "quadratic_program": 300}
    for name, size in (unique | others).items():
        A, q, lower = getattr(gallery, name)(size)
        yield Case(name, A, q, {"lower": lower}, name in unique)
    put = gallery.AmericanPut(100.0, 1.0)
    yield Case("AmericanPut", *put.problem(0.05, 0.2, put.payoff), {})
    yield Case("Discs", *gallery.Discs.stacked(20, seed).problem(), {}, False)
    A, q = gallery.Spheres.dropped(4, 4, seed, dtype="float64").problem()
    law = jaxlcp.Coulomb(np.full(len(q) // 3, 0.5))
    yield Case("Spheres", A, np.asarray(q), {"friction": law}, False)
    yield Case("rough_surface", *gallery.rough_surface(128, seed=seed), {})
    A, q, mu = gallery.landing_boxes(256, seed)
    yield Case("landing_boxes", A, q, {"friction": jaxlcp.Coulomb(mu[0])}, False)
    yield Case("friction_batch", *gallery.friction_batch(256, seed=seed), {}, False)
    for k, n in (256, 32), (64, 160), (16, 400), (4, 1000):
        yield Case("definite_batch", *gallery.definite_batch(k, n, seed), {})
        yield Case("redundant_batch", *gallery.redundant_batch(k, n, n // 2, seed), {}, False)
        if n > 128:
            yield Case("control", *gallery.control(k, n // 4, seed), {"lower": -1.0, "upper": 1.0})
            yield Case("deblurring", *gallery.deblurring(min(k, 8), round(n**0.5), seed)[:2], {})


def named(case: Case) -> dict[str, jaxlcp.Method]:
    """The modulus methods are left out, since projected SOR takes fewer sweeps."""
    ordering = "natural" if isinstance(case.A, np.ndarray) else "multicolour"
    kinds = jaxlcp.ActiveSet, jaxlcp.InteriorPoint, jaxlcp.Lemke, jaxlcp.ProjectedCG
    methods: dict[str, jaxlcp.Method] = {kind.__name__: kind() for kind in kinds}
    methods |= {
        f"PSOR({omega})": jaxlcp.PSOR(omega, ordering=ordering) for omega in (1.0, 1.5, 1.9)
    }
    return methods | ({"Multigrid": jaxlcp.Multigrid()} if scipy.sparse.issparse(case.A) else {})


def regrets(case: Case) -> tuple[Row, Row]:
    """For an eager call on the first member, and under `jit` for all."""
    jax.clear_caches()
    first = case.first
    answer = first.eager(None)()
    seconds = max(_PATIENCE * timed(first.eager(None))[1], _LEAST_SECONDS)
    found = {}  # The quickest of each class.
    for name, method in named(case).items():
        call = first.eager(method, time_limit=seconds)
        with contextlib.suppress(TypeError, ValueError):  # The problem lacks what the method needs.
            call()  # It may spend its time on compiling.
            solution, taken = timed(call)
            if first.is_right(solution, answer):
                entry = taken, name, method, int(solution.iterations)
                found[type(method)] = min(entry, found.get(type(method), entry))
    eager = {name: first.eager(method) for _, name, method, _ in found.values()}
    traced = {
        name: case.traced(method, max_iterations=_PATIENCE * iterations + _LEAST_ITERATIONS)
        for _, name, method, iterations in found.values()
    }
    for call in eager.values():  # Without a time limit, a sweep is another program.
        call()
    return _regret(first, first.eager(None), eager), _regret(case, case.traced(None), traced)


def _regret(case: Case, default: Call, calls: dict[str, Call]) -> Row:
    answer = default()
    row = {"problem": case.name, "k": case.q.size // case.q.shape[-1], "n": case.q.shape[-1]}
    if not case.is_solved_by(answer):
        return row | {"quickest": "the default fails"}
    runs = {name: timed(call) for name, call in calls.items()}
    seconds = {name: s for name, (solution, s) in runs.items() if case.is_right(solution, answer)}
    raced = [name for name, s in seconds.items() if s <= _CONTENDER * min(seconds.values())]
    ours, *theirs = race(default, *(calls[name] for name in raced), rounds=3)
    row["default ms"] = ours
    if not raced:
        return row | {"quickest": "none is right"}
    least, name = min(zip(theirs, raced, strict=True))
    return row | {"quickest": name, "its ms": least, "regret": ours / least}


def main() -> None:
    options = parser(__doc__, "regret")
    options.add_argument("--only", default="", help="the problems with this text in their names")
    args = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    report = Report(args)
    chosen = [case for case in cases(args.seed) if args.only in case.name]
    eager, traced = [], []
    for case in progress(chosen[: 1 if args.quick else None], "problems"):
        for rows, row in zip((eager, traced), regrets(case), strict=True):
            rows.append(row)
        report.add("Eager", eager, show=False)
        report.add("Under jit", traced, show=False)
    for title, rows in ("Eager", eager), ("Under jit", traced):
        report.add(title, sorted(rows, key=lambda row: -row.get("regret", 0)))


if __name__ == "__main__":
    main()
