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
from ._measure import race
from ._report import Report, Row, parser, progress

_SAME_GRADIENT = 1e-4  # Of the largest entry. A peer that is further off has smoothed it.


def measured(name: str, batch: Batch) -> tuple[Row, Row]:
    """The solve, and the value and gradient. A peer that misses the accuracy has no time."""
    jax.clear_caches()
    label = {"batch": name, "k": len(batch.q), "n": batch.q.shape[1]}

    def ours(A: jax.Array, q: jax.Array) -> jax.Array:
        solution = jaxlcp.solve(A, q, lower=batch.lower, upper=batch.upper)
        return jnp.where(solution.converged, solution.z, jnp.nan)

    solve, gradient = batch.mapped(ours), batch.differentiated(ours)
    z, first = timed(solve)
    (_, (_, slopes)), first_gradient = timed(gradient)
    assert batch.is_solved_by(z), name

    layers = {
        name: f for name, f in _layers(batch).items() if batch.is_solved_by(batch.mapped(f)())
    }
    solves = {"jaxlcp": solve} | {name: batch.mapped(f) for name, f in layers.items()}
    solves |= {name: f for name, f in _loops(batch).items() if batch.is_solved_by(f())}
    gradients = {"jaxlcp": gradient} | {name: batch.differentiated(f) for name, f in layers.items()}
    agree = [
        name
        for name, f in gradients.items()
        if abs(f()[1][1] - slopes).max() <= _SAME_GRADIENT * abs(slopes).max()
    ]
    forward = _times(solves) | {"first call s": first}
    backward = _times(gradients | {"solve": solve, "one LU each": _one_lu_each(batch)})
    backward |= {"first call s": first_gradient, "the same gradient": ", ".join(agree[1:])}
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

    return batch.compiled(
        lambda A, q: jax.lax.map(functools.partial(one, A, q), jnp.arange(len(q)))
    )


def _times(calls: dict[str, Callable[[], Any]]) -> Row:
    return {
        f"{name} ms": ms for name, ms in zip(calls, race(*calls.values(), rounds=5), strict=True)
    }


def main() -> None:
    args = parser(__doc__, "layers").parse_args()
    jax.config.update("jax_enable_x64", True)
    seed = args.seed
    controls = [(4, 33)] if args.quick else [(128, 40), (64, 60), (16, 150), (4, 250)]
    sides = () if args.quick else (13, 20, 32)
    cases = [
        *(("control", Batch(*gallery.control(*size, seed), -1.0, 1.0)) for size in controls),
        *(("deblurring", Batch(*gallery.deblurring(8, m, seed)[:2])) for m in sides),
        ("definite", Batch(*gallery.definite_batch(4 if args.quick else 128, 160, seed))),
    ]
    solves, gradients = zip(*(measured(*case) for case in progress(cases, "layers")), strict=True)
    report = Report(args)
    report.add("The solve", solves)
    report.add("The value and gradient", gradients)


if __name__ == "__main__":
    main()
