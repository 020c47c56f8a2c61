"""Dense layers beyond n = 128, under `jit` and `vmap`: beside qpax, Moreau, DAQP and `nnls`."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

import jaxlcp
from jaxlcp import gallery
from jaxlcp._support.stopwatch import timed

from ._box_programs import Batch, Member, by_daqp, by_moreau, by_nnls, by_qpax, by_quantecon
from ._measure import LONG_CALL, compiled, race
from ._report import Report, Row, parser, progress

_TITLES = "The solve", "The value and gradient"


class _Run(NamedTuple):
    """A call, with the result and the seconds of its first run."""

    call: Callable[[], Any]
    result: Any
    seconds: float

    @classmethod
    def of(cls, call: Callable[[], Any]) -> Self:
        return cls(call, *timed(call))


def measured(name: str, batch: Batch) -> tuple[Row, Row]:
    """The solve, and the value and gradient. A peer that misses the accuracy has no time."""
    jax.clear_caches()
    label = {"batch": name, "k": len(batch.q), "n": batch.q.shape[1]}

    def ours(A: jax.Array, q: jax.Array) -> jax.Array:
        solution = jaxlcp.solve(A, q, lower=batch.lower, upper=batch.upper)
        return jnp.where(solution.converged, solution.z, jnp.nan)

    solve, compiling = timed(lambda: batch.mapped(ours))
    layers = _layers(batch)
    solves = {"jaxlcp": solve} | {peer: batch.mapped(f) for peer, f in layers.items()}
    runs = {solver: _Run.of(call) for solver, call in (solves | _loops(batch)).items()}
    right = {solver: run for solver, run in runs.items() if batch.is_solved_by(run.result)}
    assert "jaxlcp" in right, name
    forward = _times(right) | {"compile s": compiling}
    peers = {peer: f for peer, f in layers.items() if peer in right}
    return label | forward, label | _gradients(batch, ours, peers, right["jaxlcp"])


def _gradients(batch: Batch, ours: Member, peers: dict[str, Member], solve: _Run) -> Row:
    """Their times, beside that of our `solve`, and how far each peer's is from ours."""
    gradient, compiling = timed(lambda: batch.differentiated(ours))
    runs = {"jaxlcp": _Run.of(gradient)}
    runs |= {peer: _Run.of(batch.differentiated(f)) for peer, f in peers.items()}
    units = {"solve": solve, "one LU each": _Run.of(_one_lu_each(batch))}
    row = _times(runs | units) | {"compile s": compiling}
    _, (_, mine) = runs["jaxlcp"].result
    for peer in peers:
        _, (_, theirs) = runs[peer].result
        row[f"{peer} off by"] = float(abs(theirs - mine).max() / abs(mine).max())
    return row


def _layers(batch: Batch) -> dict[str, Member]:
    layers = {"qpax": by_qpax(batch)}
    if importlib.util.find_spec("moreau"):
        layers |= {f"Moreau {method}": by_moreau(batch, method) for method in ("active_set", "ipm")}
    return layers


def _loops(batch: Batch) -> dict[str, Callable[[], Any]]:
    loops = {"DAQP": by_daqp(batch)}
    if batch.upper < np.inf:
        return loops
    return loops | (
        {"nnls": by_nnls(batch)} if batch.A.ndim == 2 else {"Lemke": by_quantecon(batch)}
    )


def _one_lu_each(batch: Batch) -> Callable[[], Any]:
    """The unit for a gradient's cost. Each member solves one system with a matrix of its own."""

    def one(A: jax.Array, q: jax.Array, i: jax.Array) -> jax.Array:
        return jnp.linalg.solve((A[i] if A.ndim == 3 else A) + jnp.diag(q[i] ** 2), q[i])

    def each(A: jax.Array, q: jax.Array) -> jax.Array:
        return jax.lax.map(functools.partial(one, A, q), jnp.arange(len(q)))

    return compiled(each, batch.A, batch.q)


def _times(runs: dict[str, _Run]) -> Row:
    brief = {name: run.call for name, run in runs.items() if run.seconds < LONG_CALL}
    raced = dict(zip(brief, race(*brief.values(), rounds=5), strict=True))
    return {f"{name} ms": raced.get(name, 1e3 * run.seconds) for name, run in runs.items()}


def main() -> None:
    args = parser(__doc__, "layers").parse_args()
    jax.config.update("jax_enable_x64", True)
    seed = args.seed
    controls = [(4, 33)] if args.quick else [(64, 40), (8, 100), (2, 250)]
    images = () if args.quick else ((8, 13), (8, 20), (2, 32))
    cases = [
        *(("control", Batch(*gallery.control(*size, seed), -1.0, 1.0)) for size in controls),
        *(("deblurring", Batch(*gallery.deblurring(*size, seed)[:2])) for size in images),
        ("definite", Batch(*gallery.definite_batch(4 if args.quick else 64, 160, seed))),
    ]
    report = Report(args)
    rows = []
    for case in progress(cases, "layers"):
        rows.append(measured(*case))
        for title, table in zip(_TITLES, zip(*rows, strict=True), strict=True):
            report.add(title, table, show=len(rows) == len(cases))


if __name__ == "__main__":
    main()
