"""The cost of implicit derivatives, and batches of small problems beside qpax and QuantEcon."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from quantecon.optimize import lcp_lemke

import jaxlcp

from ._measure import once, race
from ._report import Report, Row, parser, progress

_ACCURACY = 1e-6  # Every solver has to bring each member's ‖min(z, Az + q)‖/‖q‖ below this.


def gradient_cost(m: int, method: Any) -> Row:
    A, q = jaxlcp.gallery.obstacle(m)
    op = jaxlcp.prepare(A)

    def loss(q: jax.Array) -> jax.Array:
        return jnp.sum(jaxlcp.solve(op, q, method).z ** 2)

    both = jax.jit(jax.value_and_grad(loss))
    (_, gradient), first = once(lambda: both(q))
    assert np.all(np.isfinite(gradient))
    forward, backward = race(lambda: jaxlcp.solve(op, q, method), lambda: both(q))
    return {
        "problem": f"obstacle, n = {len(q)}",
        "method": "default" if method is None else f"PSOR, ω = {method.omega:.3f}",
        "solve ms": forward,
        "value and gradient ms": backward,
        "ratio": backward / forward,
        "compile s": first - backward / 1e3,
    }


def batch(size: int, n: int, shift: float, seed: int) -> list[Row]:
    """A = GGᵀ/n + shift·I and q, with standard normal entries in G and q."""
    rng = np.random.default_rng(seed)
    G, qs = rng.normal(size=(size, n, n)), rng.normal(size=(size, n))
    As = G @ G.mT / n + shift * np.eye(n)
    on_device = jax.device_put((As, qs))

    def worst(z: Any) -> float:
        z = np.asarray(z)
        residuals = np.minimum(z, np.einsum("kij,kj->ki", As, z) + qs)
        return float(np.max(np.linalg.norm(residuals, axis=1) / np.linalg.norm(qs, axis=1)))

    def mapped(solve: Callable[..., jax.Array]) -> Callable[[], Any]:
        compiled = jax.jit(jax.vmap(solve))
        return lambda: compiled(*on_device)

    def differentiated(solve: Callable[..., jax.Array]) -> Callable[[], Any]:
        both: Any = jax.value_and_grad(lambda A, q: jnp.sum(solve(A, q) ** 2), (0, 1))
        return mapped(both)

    def ours(A: jax.Array, q: jax.Array) -> jax.Array:
        return jaxlcp.solve(A, q).z

    # qpax gets the loosest tolerance in a series that is accurate enough.
    series = [_qpax(10.0**-digits) for digits in range(6, 15)]
    theirs = next((solve for solve in series if worst(mapped(solve)()) <= _ACCURACY), series[-1])
    calls = {
        ("jaxlcp", "forward"): mapped(ours),
        ("qpax", "forward"): mapped(theirs),
        ("qpax at tolerance 1e-6", "forward"): mapped(series[0]),
        ("QuantEcon", "forward"): lambda: [lcp_lemke(A, q).z for A, q in zip(As, qs, strict=True)],
        ("jaxlcp", "gradient"): differentiated(ours),
        ("qpax", "gradient"): differentiated(theirs),
    }
    firsts = {key: once(call) for key, call in calls.items()}
    times = dict(zip(calls, race(*calls.values(), rounds=3), strict=True))
    return [
        {
            "shift": shift,
            "pass": kind,
            "solver": name,
            "ms": time,
            "over jaxlcp's": time / times["jaxlcp", kind],
            "worst residual": worst(firsts[name, "forward"][0]),
            "compile s": max(firsts[name, kind][1] - time / 1e3, 0.0),
        }
        for (name, kind), time in times.items()
    ]


def _qpax(tolerance: float) -> Callable[[jax.Array, jax.Array], jax.Array]:
    def solve(A: jax.Array, q: jax.Array) -> jax.Array:
        n = len(q)
        constraints = jnp.zeros((0, n)), jnp.zeros(0), -jnp.eye(n), jnp.zeros(n)
        return qpax.solve_qp_primal(A, q, *constraints, solver_tol=tolerance)

    return solve


def main() -> None:
    args = parser(__doc__, "derivatives").parse_args()
    jax.config.update("jax_enable_x64", True)
    report, (m, size, n) = Report(args), (20, 16, 8) if args.quick else (200, 4096, 32)
    methods = [None, jaxlcp.PSOR(2 / (1 + 6 / m), ordering="multicolour")]
    methods = progress(methods[: 1 if args.quick else None], "gradients")
    report.add("Implicit gradient", [gradient_cost(m, method) for method in methods])
    rows = batch(size, n, 1.0, args.seed)
    report.add(f"{size} dense positive definite problems of n = {n}", rows)


if __name__ == "__main__":
    main()
