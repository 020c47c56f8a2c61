"""A problem that moves with a parameter t, and all that is known of it at t = 0. NumPy only."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .factored import Factored

_PROBES = 8  # Random roundings, whose effect shows what a precision loses.
_CLEARANCE = 100  # An entry within so many times its loss of a kink has no slope that can be told.
RANK = 1e-11  # The families' regular blocks are far better conditioned than this.


class Exact(NamedTuple):
    """Of the loss y³/3, where y = 1 + by_z·(z − z*) + by_w·(w − w*).

    The weights make y's first derivative of order 1. `bend` is the order of its second.
    """

    by_z: np.ndarray
    by_w: np.ndarray
    first: float
    second: float
    bend: float


class Loss(NamedTuple):
    """What a solve on the true active set loses of the answer, and whether it stays off kinks."""

    error: float
    is_clear: bool


@dataclasses.dataclass(frozen=True)
class Planted:
    """A family's problem, with an answer of order 1.

    Attributes:
        A, dA: Dense, or sparse with one pattern. Each name with a d is a derivative by t.
        z, w: A solution. If there are several, one in the middle of their set.
        view: What all solutions agree on, as a matrix; None if that is all of z and w.
        factors: Those of A and of dA, if the solver is to get them in place of the entries.
        objective: 1 on the rows that a program's objective is in, and 0 on its constraints.
        rows, columns, shift: The solver gets the rows of A times these, the columns likewise, and
            the unknown (z + shift)/columns.
    """

    A: Any
    dA: Any
    z: np.ndarray
    w: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    dq: np.ndarray
    d_bounds: np.ndarray
    view: np.ndarray | None = None
    factors: tuple[Factored, Factored] | None = None
    objective: Any = 1.0
    rows: Any = 1.0
    columns: Any = 1.0
    shift: Any = 0.0

    def restated(self, **units: Any) -> Self:
        other = dataclasses.replace(self, **units)
        vars(other).update(_solve=self._solve, _exact=self._exact)
        return other

    def arrays(self) -> dict[str, np.ndarray]:
        """As the solver gets them. A sparse matrix is given by its values."""
        rows, columns = (np.broadcast_to(v, self.z.shape) for v in (self.rows, self.columns))
        z = self.z + self.shift
        shift = np.broadcast_to(self.shift, self.z.shape)

        def scaled(is_change: bool) -> np.ndarray:
            if self.factors:
                return self.factors[is_change].values(rows, columns, is_change)
            A = self.dA if is_change else self.A
            if not scipy.sparse.issparse(A):
                return rows[:, None] * A * columns
            return np.repeat(rows, np.diff(A.indptr)) * A.data * columns[A.indices]

        return {
            "A": scaled(is_change=False),
            "dA": scaled(is_change=True),
            "q": rows * (self.w - self.A @ z),
            "dq": rows * (self.dq - self.dA @ shift),
            "lower": (self.lower + shift) / columns,
            "upper": (self.upper + shift) / columns,
            "d_bounds": self.d_bounds / columns,
            "z": z / columns,
            "w": rows * self.w,
            "w_unit": rows * (abs(self.A) @ np.ones(len(z))),
            "by_z": self._exact.by_z * columns,
            "by_w": self._exact.by_w / rows,
        }

    @property
    def exact(self) -> Exact:
        return self._exact

    def error(self, found: np.ndarray) -> float:
        """Of the solver's z, in the family's own units."""
        return abs(self._seen(found * self.columns - self.shift - self.z)).max()

    def loss(self, dtype: Any) -> Loss:
        eps = np.finfo(dtype).eps
        z = self.z + self.shift
        rounding = eps * (abs(self.A) @ abs(z) + abs(self.w - self.A @ z))[:, None]
        errors = self._solve(rounding * np.random.default_rng(0).normal(size=(len(z), _PROBES)))
        in_z = _typical(errors) + eps * abs(z)
        in_w = _typical(self.A @ errors) + rounding[:, 0]
        is_clear = self._is_clear(_CLEARANCE * in_z, _CLEARANCE * in_w)
        return Loss(_typical(self._seen(errors)).max() + eps * abs(z).max(), is_clear)

    def nearest(self, found: np.ndarray) -> Self | None:
        """The problem with the solution that is near the solver's z, if there can be others."""
        return None

    def _is_clear(self, in_z: np.ndarray, in_w: np.ndarray) -> bool:
        gap = np.minimum(self.z - self.lower, self.upper - self.z)
        return bool(np.where(self._free, gap > in_z, abs(self.w) > in_w).all())

    @property
    def _free(self) -> np.ndarray:
        return (self.lower < self.z) & (self.z < self.upper)

    def _seen(self, z: np.ndarray) -> np.ndarray:
        return z if self.view is None else self.view @ z

    @functools.cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        """With the free block, and 0 elsewhere."""
        free = np.flatnonzero(self._free)
        block = self.A[free][:, free]
        if scipy.sparse.issparse(block) and self.view is None:
            on_block = scipy.sparse.linalg.splu(block.tocsc()).solve
        else:
            block = block.toarray() if scipy.sparse.issparse(block) else block
            inverse = np.linalg.inv(block) if self.view is None else np.linalg.pinv(block, RANK)
            on_block = inverse.__matmul__

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(b)
            x[free] = on_block(b[free])
            return x

        return solve

    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of z, from differentiating w = 0 on the free rows, once and twice."""
        dz = np.where(self._free, 0, self.d_bounds)
        dz = dz - self._solve(self.dq + self.dA @ self.z + self.A @ dz)
        return dz, -self._solve(2 * (self.dA @ dz))

    @functools.cached_property
    def _exact(self) -> Exact:
        A = self.A
        dz, ddz = self._slopes()
        dw = self.dq + self.dA @ self.z + A @ dz
        ddw = 2 * (self.dA @ dz) + A @ ddz

        rng = np.random.default_rng(0)
        seen = len(self._seen(dz))
        on_z = rng.choice([-1.0, 1.0], seen) / np.sqrt(seen)
        on_w = rng.normal(size=len(dz)) / np.sqrt(len(dz)) / (abs(A) @ np.ones(len(dz)))
        on_w = on_w * (self.view is None)
        size = max(np.linalg.norm(on_z * self._seen(dz)), np.linalg.norm(on_w * dw), 1)
        by_z = (on_z if self.view is None else on_z @ self.view) / size
        by_w = on_w / size
        slope = by_z @ dz + by_w @ dw
        curvature = by_z @ ddz + by_w @ ddw
        bend = 1 + 2 * slope**2 + np.linalg.norm(on_z * self._seen(ddz)) / size
        return Exact(by_z, by_w, slope, 2 * slope**2 + curvature, float(bend))


def _typical(samples: np.ndarray) -> np.ndarray:
    return np.sqrt((samples**2).mean(axis=1))
