"""Peers for a batch of dense problems with bounds, as programs: minimise ½zᵀAz + qᵀz.

Those for JAX are functions of one member's A and q. The others loop over a batch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import qpax
import scipy.linalg
import scipy.optimize
import scipy.sparse
from quantecon.optimize import lcp_lemke

from ._measure import compiled

Member = Callable[[jax.Array, jax.Array], Any]

ACCURACY = 1e-6
"""A member is solved if its residual is below this share of ‖q‖."""


class Batch(NamedTuple):
    """A has shape (k, n, n), or (n, n) if the members share it."""

    A: np.ndarray
    q: np.ndarray
    lower: float = 0.0
    upper: float = np.inf

    def errors(self, z: Any) -> np.ndarray:
        z = np.asarray(z)
        w = np.einsum("...ij,...j->...i", self.A, z) + self.q
        residuals = z - np.clip(z - w, self.lower, self.upper)
        return np.linalg.norm(residuals, axis=1) / np.linalg.norm(self.q, axis=1)

    def is_solved_by(self, z: Any) -> bool:
        return bool(self.errors(z).max() <= ACCURACY)

    def mapped(self, solve: Callable[..., Any], *others: Any) -> Callable[[], Any]:
        """A call of `solve` under `jit` and `vmap`, with A, q and any further batches."""
        return compiled(self.over_members(solve, *[0] * len(others)), self.A, self.q, *others)

    def differentiated(self, solve: Member) -> Callable[[], Any]:
        """The same for the value of ‖z‖², and its gradient with respect to A and q."""
        whole = self.over_members(solve)
        both = jax.value_and_grad(lambda A, q: jnp.sum(whole(A, q) ** 2), (0, 1))
        return compiled(both, self.A, self.q)

    def over_members(self, solve: Callable[..., Any], *axes: int | None) -> Callable[..., Any]:
        """`solve` under `vmap`, with the `axes` of any arguments after A and q."""
        return jax.vmap(solve, (0 if self.A.ndim == 3 else None, 0, *axes))

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The G and h of Gz ≤ h."""
        n = self.q.shape[1]
        h = np.repeat([-self.lower, self.upper], n)
        return np.vstack([-np.eye(n), np.eye(n)])[h < np.inf], h[h < np.inf]


def by_qpax(batch: Batch) -> Member:
    """With the loosest tolerance in a series that is accurate enough."""
    G, h = map(jnp.asarray, batch.inequalities())
    no_equations = G[:0], h[:0]

    def solve(A: jax.Array, q: jax.Array, tolerance: float) -> jax.Array:
        return qpax.solve_qp_primal(A, q, *no_equations, G, h, solver_tol=tolerance)

    trial = functools.partial(jax.jit(batch.over_members(solve, None)), batch.A, batch.q)
    series = [10.0**-digits for digits in range(4, 15)]
    loosest = next((t for t in series if batch.is_solved_by(trial(t))), series[-1])
    return functools.partial(solve, tolerance=loosest)


def by_moreau(batch: Batch, method: str) -> Member:
    """By its "active_set" or its "ipm" method."""
    import moreau.jax

    G, h = batch.inequalities()
    n = G.shape[1]
    full, G = scipy.sparse.csr_array(np.ones((n, n))), scipy.sparse.csr_array(G)
    patterns = full.indptr, full.indices, G.indptr, G.indices
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    settings = moreau.Settings(
        solver=method,
        device="cpu",
        batch_size=len(batch.q),
        max_iter=100 * n,
        ipm_settings=moreau.IPMSettings(**tolerances) if method == "ipm" else None,
    )
    cones = moreau.Cones(num_nonneg_cones=len(h))
    solver = moreau.jax.Solver(n, len(h), *patterns, cones=cones, settings=settings)
    return lambda A, q: solver.solve(A.ravel(), G.data, q, h).x


def by_daqp(batch: Batch) -> Callable[[], Any]:
    """Members that share a matrix share its factorisation, but each starts with no bound active."""
    import daqp

    n = batch.q.shape[1]
    bounds = np.zeros((0, n)), np.full(n, min(batch.upper, 1e30)), np.full(n, batch.lower)
    inactive = np.zeros(n, np.intc)

    def shared() -> list[np.ndarray]:
        model = daqp.Model()
        model.setup(batch.A, batch.q[0], *bounds)
        found = []
        for q in batch.q:
            model.update(f=q, sense=inactive)
            found.append(model.solve()[0].copy())
        return found

    def apart() -> list[np.ndarray]:
        return [daqp.solve(A, q, *bounds)[0] for A, q in zip(batch.A, batch.q, strict=True)]

    return shared if batch.A.ndim == 2 else apart


def by_nnls(batch: Batch) -> Callable[[], Any]:
    """For a shared A. It is given Cholesky's factor, which is the smallest C with A = CᵀC."""
    C = np.ascontiguousarray(scipy.linalg.cholesky(batch.A))
    targets = scipy.linalg.solve_triangular(C, -batch.q.T, trans=1).T.copy()
    return lambda: [scipy.optimize.nnls(C, b, maxiter=100 * len(b))[0] for b in targets]


def by_quantecon(batch: Batch) -> Callable[[], Any]:
    """For a matrix in each member."""
    return lambda: [lcp_lemke(A, q).z for A, q in zip(batch.A, batch.q, strict=True)]
