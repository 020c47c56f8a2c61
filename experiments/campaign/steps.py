"""Long runs of warm-started time steps, each of which changes little, beside exact ones."""

import collections
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxlcp

from .families import laplacian
from .routes import Route

_STEPS = 500
_GRID = 2**14  # Stiffnesses are multiples of its reciprocal.
_DRIFT = 0.02  # The share of the whole change that a run may be off by.
_WALK = 10  # On the random walk of the roundings that the steps add to z.


class Run(NamedTuple):
    """Heat that leaves a rod or a plate of n points, whose edge is pressed on a floor."""

    dimension: int
    n: int
    operator: Any
    draws: int
    dtype: str = "float64"
    floor: float = 0.0

    def __str__(self) -> str:
        return f"{self.dimension}-D {self.n} {self.operator} {self.dtype} floor {self.floor:g}"

    def check(self, seed: int) -> collections.Counter[str]:
        rng = np.random.default_rng(seed)
        L = laplacian(self.n, self.dimension)
        n = L.shape[0]
        free = np.arange(n) >= n // 10
        least, mode = scipy.sparse.linalg.eigsh(L[free][:, free], 1, sigma=0, v0=free[free] * 1.0)
        start = np.zeros(n)
        start[free] = abs(mode[:, 0]) / abs(mode).max()
        # A step takes this share of the heat. Float32 holds A exactly, since its entries are short.
        rates = 10 ** rng.uniform(-5.5, -4, self.draws) * (1 + abs(self.floor))
        stiffness = np.ceil((rates / least).astype(np.float16).astype(float) * _GRID) / _GRID
        matrices = [scipy.sparse.csr_array(a * L + scipy.sparse.eye_array(n)) for a in stiffness]
        loads = [~free * A.diagonal() + self.floor * (1 - A @ np.ones(n)) for A in matrices]
        data = np.array([A.data for A in matrices], self.dtype), np.array(loads, self.dtype)
        with jax.enable_x64(self.dtype == "float64"):
            hold = Route(self.operator).holder(matrices[0].astype(self.dtype))
            first = (self.floor + start).astype(self.dtype)
            ends, converged = jax.jit(jax.vmap(lambda A, q: self._run(hold(A), q, first)))(*data)

        exact = start * (1 + stiffness[:, None] * least) ** -_STEPS
        error = abs(np.asarray(ends, float) - self.floor - exact).max(axis=1)
        rounding = np.finfo(self.dtype).eps * (1 + abs(self.floor)) * np.sqrt(1 + stiffness)
        allowed = _DRIFT * (start - exact).max(axis=1) + _WALK * np.sqrt(_STEPS) * rounding
        converged = np.asarray(converged)
        wrong = converged & ~(error <= allowed)
        counts = {"runs": self.draws, "failed": sum(~converged), "wrong run": sum(wrong)}
        return collections.Counter({name: int(count) for name, count in counts.items()})

    def _run(self, A: Any, load: Any, first: Any) -> tuple[Any, Any]:
        def step(u: Any, _: None) -> tuple[Any, Any]:
            solution = jaxlcp.solve(A, load - u, lower=self.floor, z0=u)
            return solution.z, solution.converged

        end, converged = jax.lax.scan(step, first, length=_STEPS)
        return end, converged.all()
