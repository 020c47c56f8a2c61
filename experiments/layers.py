"""Dense layers beyond n = 128, under `jit` and `vmap`: beside qpax, Moreau, DAQP and `nnls`."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlcp
from jaxlcp import gallery
from jaxlcp._support.stopwatch import timed

from ._box_programs import Batch, Member, by_daqp, by_moreau, by_nnls, by_qpax, by_quantecon
from ._measure import compiled, race
from ._report import Report, Row, parser, progress

_TITLES = "The solve", "The value and gradient"
_ONCE = 3.0  # A call that takes more seconds is not repeated.


def measured(name: str, batch: Batch) -> tuple[Row, Row]:
    """The solve, and the value and gradient. A peer that misses the accuracy has no time."""
    jax.clear_caches()
    label = {"batch": name, "k": len(batch.q), "n": batch.q.shape[1]}

    def ours(A: jax.Array, q: jax.Array) -> jax.Array:
        solution = jaxlcp.solve(A, q, lower=batch.lower, upper=batch.upper)
        return jnp.where(solution.converged, solution.z, jnp.nan)

    solve, compiling = timed(lambda: batch.mapped(ours))
    gradient, compiling_both = timed(lambda: batch.differentiated(ours))
    layers = _layers(batch)
    solves = {"jaxlcp": solve} | {name: batch.mapped(f) for name, f in layers.items()}
    solves |= _loops(batch)
    runs = {name: run for name, f in solves.items() if batch.is_solved_by((run := timed(f))[0])}
    assert "jaxlcp" in runs, name
    forward = _times(solves, runs) | {"compile s": compiling}

    gradients = {"jaxlcp": gradient}
    gradients |= {name: batch.differentiated(f) for name, f in layers.items() if name in runs}
    calls = gradients | {"solve": solve, "one LU each": _one_lu_each(batch)}
    runs = {name: timed(f) for name, f in calls.items()}
    mine, *others = (runs[name][0][1][1] for name in gradients)
    backward = _times(calls, runs) | {"compile s": compiling_both}
    for peer, theirs in zip(list(gradients)[1:], others, strict=True):
        backward[f"{peer} off by"] = float(abs(theirs - mine).max() / abs(mine).max())
    return label | forward, label | backward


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


def _times(calls: dict[str, Callable[[], Any]], runs: dict[str, tuple[Any, float]]) -> Row:
    """Of the calls that have had one run each."""
    brief = [name for name, (_, seconds) in runs.items() if seconds <= _ONCE]
    raced = dict(zip(brief, race(*(calls[name] for name in brief), rounds=5), strict=True))
    return {f"{name} ms": raced.get(name, 1e3 * seconds) for name, (_, seconds) in runs.items()}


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
