"""What a solve returns."""

import enum
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._methods import NAMES
from .._support.arrays import is_readable
from .._support.pytree import PyTree

UNRECORDED = -1.0
"""Pads a history until it is handed over, since NaN would trip `jax.debug_nans`."""


class ConvergenceWarning(RuntimeWarning):
    """Issued when a solve outside any JAX transformation does not converge."""


class Status(enum.IntEnum):
    """How a solve ended. `advice` says what to try next."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    DIVERGED = 2
    STALLED = 3
    NO_SOLUTION_FOUND = 4
    INFEASIBLE = 5
    INVALID_INPUT = 6
    TIME_LIMIT = 7
    OUT_OF_MEMORY = 8

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_TRACED = "Under jit, vmap or scan, host_callback=True brings in the solvers of an eager call."
_ADVICE = {
    Status.CONVERGED: "The residual meets the tolerance.",
    Status.MAX_ITERATIONS: "The iterations ran out. Raise max_iterations, tune the method, or name "
    f"no method. {_TRACED}",
    Status.DIVERGED: "The iterates diverged. Use less relaxation, set safeguard=True, or name no "
    "method.",
    Status.STALLED: "Rounding keeps the residual from the tolerance, or from telling a right "
    "answer from a wrong one. Solve in float64 and with no method named, or loosen the tolerance. "
    f"{_TRACED}",
    Status.NO_SOLUTION_FOUND: "No solution was found, though none was ruled out. Check that the "
    "problem is feasible; if you named a method, try naming none; from float32, try float64; for a "
    f"nonlinear problem, try another z0. {_TRACED}",
    Status.INFEASIBLE: "No z within the bounds gives w the signs that it needs; "
    "`certificate` holds the proof. Check the signs of A and q; from float32, try float64.",
    Status.INVALID_INPUT: "The input has NaN or infinity, crossed bounds, a negative coefficient "
    "of friction, a sparsity that lacks entries, or a parameter or diagonal that the method cannot "
    "take. Solve outside jit for an error that names it. A nonlinear F may also have been NaN or "
    "infinite at z0, and at each point that was tried around it.",
    Status.TIME_LIMIT: "The time ran out. z is the iterate of least residual, which may still be "
    "far from the solution. Raise time_limit, or go on from z0=z.",
    Status.OUT_OF_MEMORY: "The memory ran out. z is the iterate of least residual, which may still "
    "be far from the solution. Raise the limit of the process or its container, pass a sparse A as "
    "such, or name a sweep such as PSOR().",
}

OPEN = (Status.MAX_ITERATIONS, Status.DIVERGED, Status.NO_SOLUTION_FOUND, Status.OUT_OF_MEMORY)
"""The statuses that another method could improve on."""


class Solution(PyTree):
    """The result of a solve: a pytree, with a leading axis on every field for a batch.

    Attributes:
        z: The solution. After a failure it is the last iterate of a plain sweep, or else the one
            of least residual, which on an ill-conditioned problem need not be the nearest.
        w: Az + q, or F(z).
        residual: ‖min(z, w)‖₂, or ‖z − clip(z − w, lower, upper)‖₂ with bounds.
        iterations: The sweeps, Newton steps and pivots done, over all methods tried.
        safeguarded: Whether the safeguard took over from the method named.
        history: None unless asked for. Entry k is the residual after k iterations. In a batch or
            a transformation it is padded with NaN to a fixed length.
        certificate: If the status is `INFEASIBLE`, a y for which yᵀ(Az + q) < 0 throughout the
            bounds, to within rounding, while any solution would have yᵀw ≥ 0. Otherwise zeros,
            or None if the method has no way to find one.
        converged: Whether the status is `CONVERGED`.
    """

    z: Array
    w: Array
    residual: Array
    iterations: Array
    safeguarded: Array
    history: Array | None
    certificate: Array | None
    converged: Array
    _status: Array
    _method: Array

    @property
    def status(self) -> Any:
        """A `Status`; for a batch or under a transformation, an array of its integer values."""
        concrete = isinstance(self._status, Array | np.ndarray | np.generic)
        single = concrete and is_readable(self._status) and np.ndim(self._status) == 0
        return Status(int(self._status)) if single else self._status

    @property
    def method(self) -> Any:
        """The name of the last method that ran, or an array of names. Not for traced code."""
        names = np.array(NAMES)[np.asarray(self._method)]
        return names if names.ndim else str(names)

    @property
    def message(self) -> str:
        """The status in words, with advice. Not for traced code."""
        codes, counts = np.unique(np.asarray(self._status), return_counts=True)
        if np.ndim(self._status) == 0:
            return f"{self.status}: {self.status.advice}"
        return " ".join(
            f"{count} of {counts.sum()} {Status(code)}: {Status(code).advice}"
            for code, count in zip(codes, counts, strict=True)
        )

    @functools.cached_property
    def _has_failures(self) -> bool:
        """For concrete values. Each later stage asks, and a small solve would feel the cost."""
        return bool(np.count_nonzero(np.asarray(self._status)))

    @classmethod
    def _of(cls, *figures: Any, status: Any, method: Any) -> Self:
        """From the fields before `converged`, as arrays of either executor."""
        return cls(
            *figures, converged=status == Status.CONVERGED.value, _status=status, _method=method
        )

    @classmethod
    def _blank(
        cls,
        q: Array | np.ndarray,
        history: int | None,
        certifies: bool,
        method: int,
        members: int | None = None,
    ) -> Self:
        """A converged solution of zeros, with the types of any other; or one for each member."""
        z = np.zeros(q.shape, q.dtype)
        zero = np.int32(0)
        optional = history and np.zeros(history, q.dtype), z if certifies else None
        blank = cls._of(
            z, z, q.dtype.type(0), zero, np.False_, *optional, status=zero, method=np.int32(method)
        )
        if members is None:
            return blank
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (members, *leaf.shape)), blank)

    def _with_status(self, status: Status | np.ndarray) -> Self:
        code = np.asarray(status, np.int32)[()]
        return self._replace(_status=code, converged=code == Status.CONVERGED.value)

    def _invalid_unless(self, valid: Array | np.ndarray) -> Self:
        z, w, residual = (jnp.where(valid, x, jnp.nan) for x in (self.z, self.w, self.residual))
        status = jnp.where(valid, self._status, jnp.int32(Status.INVALID_INPUT))
        return self._replace(
            z=z, w=w, residual=residual, converged=self.converged & valid, _status=status
        )

    def _timed_out(self) -> Self:
        """For a solve whose next stage there is no time to start."""
        status = np.asarray(self._status)
        return self._with_status(
            np.where(np.isin(status, OPEN), np.int32(Status.TIME_LIMIT), status)
        )

    def _figures(self) -> tuple[str, int, float]:
        """The method, the iterations and the residual; in a batch, of its slowest member."""
        method, iterations, residual = map(np.ravel, (self.method, self.iterations, self.residual))
        i = np.argmax(np.asarray(iterations))
        return str(method[i]), int(iterations[i]), float(np.asarray(residual)[i])

    def __repr__(self) -> str:
        if not (isinstance(self.residual, Array | np.ndarray | np.generic) and is_readable(self)):
            return super().__repr__()
        if self.residual.ndim:
            return f"Solution(z.shape={self.z.shape}, {np.sum(self.converged)} converged)"
        return (
            f"Solution({self.status}, method={self.method}, iterations={self.iterations}, "
            f"residual={self.residual:.3g}{', safeguarded' if self.safeguarded else ''})"
        )
