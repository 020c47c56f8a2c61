"""Other solvers of nonlinear problems. They get jaxlcp's own compiled F and coloured Jacobian."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxlcp._nonlinear.api import columns_for
from jaxlcp._nonlinear.function import Function
from jaxlcp._nonlinear.jacobian import slopes

PETSc: Any = None
with contextlib.suppress(ImportError):
    from petsc4py import PETSc  # pyright: ignore[reportMissingImports]

GOAL = 1e-8
"""The `error` at which a peer stops. jaxlcp's default goes further."""

_STEPS = 300
_ARMIJO, _SHORTEST = 1e-4, 1e-10
_SHIFT = 1e-10  # On the diagonal, so that a singular Jacobian can be factorised.


class Posed:
    """A problem of the gallery, with its functions for NumPy."""

    def __init__(
        self,
        F: Any,
        z0: Any,
        args: Any,
        lower: Any = 0.0,
        upper: Any = np.inf,
        sparsity: Any = None,
    ) -> None:
        n = len(z0)
        self.lower, self.upper = (np.broadcast_to(x, n).astype(float) for x in (lower, upper))
        self.start = self.clipped(z0)
        self.F = Function.of(F, args, n, np.dtype(float))
        self.columns = columns_for(sparsity, n)

    def clipped(self, z: Any) -> np.ndarray:
        return np.clip(z, self.lower, self.upper)

    def jacobian(self, z: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(slopes(self.F, self.columns, z).J.operator._on_host())

    def error(self, z: Any) -> float:
        """The largest entry of the residual, at the nearest point within the bounds."""
        z = self.clipped(np.asarray(z))
        return float(np.nan_to_num(abs(z - self.clipped(z - self.F(z))).max(), nan=np.inf))


def textbook(p: Posed) -> np.ndarray:
    """Damped Newton steps on Fischer and Burmeister's function, with SciPy's sparse LU."""
    z = p.start
    for _ in range(_STEPS):
        if p.error(z) <= GOAL:
            break
        value, by_z, by_w = _reformulated(p, z)
        matrix = scipy.sparse.diags_array(by_w) @ p.jacobian(z)
        matrix += scipy.sparse.diags_array(by_z + _SHIFT)
        step = scipy.sparse.linalg.spsolve(scipy.sparse.csc_array(matrix), -value)
        length = 1.0
        limit = np.linalg.norm(value)
        while not np.linalg.norm(_reformulated(p, z + length * step)[0]) <= limit * (
            1 - _ARMIJO * length
        ):
            if (length := length / 2) < _SHORTEST:
                return z
        z = z + length * step
    return z


def _reformulated(p: Posed, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """φ(z − l, −φ(u − z, −w)) for φ(a, b) = a + b − √(a² + b²), and its slopes by z and by w."""
    value, by_z, by_w = np.asarray(p.F(z)), np.zeros(len(z)), np.ones(len(z))
    for sign, bound in (-1, p.upper), (1, p.lower):
        has = np.isfinite(bound)
        gap = np.where(has, z - bound, 0)
        root = np.maximum(np.hypot(gap, value), np.finfo(float).tiny)
        inner = np.where(has, 1 - sign * value / root, 1)
        by_z = np.where(has, 1 - sign * gap / root, 0) + inner * by_z
        by_w = inner * by_w
        value = np.where(has, gap + value - sign * root, value)
    return value, by_z, by_w


def petsc_solvers() -> dict[str, Callable[[Posed], np.ndarray]]:
    """Its two Newton methods for bounds, each with two linear solvers; none without petsc4py."""
    if PETSc is None:
        print("Skipping a peer: this Python cannot import petsc4py (conda-forge: petsc4py).")
        return {}
    return {
        f"{kind}, {linear}": functools.partial(_petsc, kind, linear)
        for kind in ("rsls", "ssls")
        for linear in ("lu", "hypre")
    }


def _petsc(kind: str, linear: str, p: Posed) -> np.ndarray:
    def function(_: Any, z: Any, w: Any) -> None:
        w.array[:] = p.F(z.array_r.copy())

    def stored(z: np.ndarray) -> tuple[np.ndarray, ...]:
        """With every entry of the pattern, whatever its value."""
        values = np.ravel(slopes(p.F, p.columns, z).J.values)
        return starts, indices, values

    def jacobian(_: Any, z: Any, J: Any, __: Any) -> None:
        J.setValuesCSR(*stored(z.array_r.copy()))
        J.assemble()

    def test(solver: Any, steps: int, _: Any) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if p.error(z.array_r) <= GOAL:
            return reasons.CONVERGED_FNORM_ABS
        return reasons.DIVERGED_MAX_IT if steps >= _STEPS else 0

    n = len(p.start)
    pattern = p.columns.pattern or scipy.sparse.csr_array(np.ones((n, n)))
    starts, indices = pattern.indptr, pattern.indices
    z = PETSc.Vec().createWithArray(p.start.copy())
    bounds = np.clip([p.lower, p.upper], PETSc.NINFINITY, PETSc.INFINITY)
    solver = PETSc.SNES().create()
    solver.setType(f"vinewton{kind}")
    solver.setFunction(function, z.duplicate())
    solver.setJacobian(jacobian, PETSc.Mat().createAIJ((n, n), csr=stored(p.start)))
    solver.setVariableBounds(*(PETSc.Vec().createWithArray(x) for x in bounds))
    solver.setTolerances(max_it=_STEPS)
    solver.setConvergenceTest(test)
    krylov = solver.getKSP()
    krylov.getPC().setType(linear)
    if linear == "lu":
        krylov.setType("preonly")
        krylov.getPC().setFactorShift("nonzero", _SHIFT)
    else:
        krylov.setTolerances(rtol=1e-2, max_it=100)
    with contextlib.suppress(PETSc.Error):  # As for a NaN. It leaves its last iterate.
        solver.solve(None, z)
    return z.array_r.copy()
