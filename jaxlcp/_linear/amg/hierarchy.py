"""A splitting with coarse levels beneath it, and linear cycles on its free rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np

from ..._operators import (
    COARSEST,
    Block,
    Coarsening,
    Entries,
    Rule,
    Splitting,
    Vector,
    dot,
    fill,
    join,
    solve_dense,
)
from ..._support.arrays import Array, epsilon, namespace, power_of_two
from ..._support.control import fenced, repeat, while_loop
from ..._support.norms import norm
from ..._support.programs import jit
from ..system import Solver, System

_KRYLOV_STEPS = 60
# Small levels take little of a cycle's time, but would take most of the time to compile it.
_DENSE, _LEAN = 40_000, 12_000
# With rough weights the energy is a poor guide, and a line search would cut good corrections short.
_ROUGH_STEP = 0.9


class _Product(NamedTuple):
    """Left to itself, XLA fuses a chain of products into one that repeats most of the work."""

    matrix: Block | Array

    @jit
    def __matmul__(self, v: Array) -> Array:
        if isinstance(self.matrix, Block):
            return fenced(Block.__matmul__, self.matrix, v, one_kernel=False)
        return dot(self.matrix, v)


class Matrix(Protocol):
    """A `_Product` on the device, and SciPy's CSR on the host."""

    def __matmul__(self, v: Array, /) -> Array: ...


class Weights(NamedTuple):
    """The numbers of a V-cycle, which `Multigrid` describes.

    The defaults serve the default solve. They are what tuning finds on obstacle problems, drawn in
    a little for other matrices.
    """

    before: Array | float = 0.9
    after: Array | float = 1.2
    correction: Array | float = 1.0
    truncation: Array | float = 0.82
    stride: Array | float = 1.0


class Level(NamedTuple):
    """A coarse matrix, and the ways from and to the level above it."""

    matrix: Matrix
    diagonal: Array
    restriction: Matrix
    interpolation: Matrix
    kept: Array


class Coarse(NamedTuple):
    """A coarsening as an executor holds it.

    Attributes:
        bottom: The last matrix as an array, if it is small.
        weights: Those of the fine rows; a scalar if they are all alike.
        mean_diagonal: That of the weighted matrix.
        shortest: The least step of a line search.
        boundary: The fine rows that have no part in the levels, if there are any.
    """

    levels: tuple[Level, ...]
    bottom: Array | None
    weights: Array
    mean_diagonal: Array
    shortest: Array
    boundary: Array | None


class Hierarchy(System):
    """The coarse levels are those of the matrix that was coarsened, which is A/`ratio`, row by row.

    They only propose corrections. So if A's values have changed since, cycles may converge more
    slowly, but to the right solution.
    """

    fine: Splitting
    levels: tuple[Level, ...]
    bottom: Array | None
    ratio: Array
    shortest: Array
    boundary: Array | None

    @classmethod
    def of(cls, fine: Splitting, coarse: Coarse) -> Self:
        levels, bottom, weights, mean_diagonal, shortest, boundary = coarse
        ratio = (weights * fine.diagonal).mean() / mean_diagonal / weights
        return cls(fine.diagonal, fine, levels, bottom, ratio, shortest, boundary)

    def matvec(self, v: Vector) -> Vector:
        return self.fine.matvec(v)

    def magnitude(self, v: Array) -> Array:
        return self.fine.magnitude(v)

    def partition(self, v: Array) -> Vector:
        return self.fine.partition(v)

    def arrange(self, v: Array) -> Array:
        return self.fine.arrange(v)

    def restore(self, v: Array) -> Array:
        return self.fine.restore(v)

    def correction(self, residual: Array, springs: Array, weights: Weights, top: int = 0) -> Array:
        """What a V-cycle on the levels from `top` down makes of a residual on the one above."""
        xp = namespace(residual)

        def beneath(depth: int, residual: Array, springs: Array) -> Any:
            if depth == len(self.levels):
                return xp.zeros_like(residual)
            A, diagonal, restriction, interpolation, _ = self.levels[depth]
            r = restriction @ residual
            springs = weights.truncation * xp.maximum(restriction @ springs, 0)
            if depth == len(self.levels) - 1 and self.bottom is not None:
                regular = springs + 100 * epsilon(r) * diagonal
                bottom = self.bottom + xp.where(np.eye(len(r), dtype=bool), regular[None], 0)
                return interpolation @ solve_dense(bottom, r)

            def defect(x: Array) -> Array:
                return r - A @ x - springs * x

            def smooth(weight: Array | float, steps: int, x: Array) -> Array:
                return repeat(steps, lambda x: x + weight * defect(x) / (diagonal + springs), x)

            steps = min(max(depth, 1), 4)  # On the small levels, more steps cost next to nothing.
            x = smooth(weights.before, steps - 1, weights.before * r / (diagonal + springs))
            x = x + weights.correction * beneath(depth + 1, defect(x), springs)
            return interpolation @ smooth(weights.after, steps, x)

        return beneath(top, residual, springs)

    def solver(self, free: Array, shift: Array, scale: Array) -> Solver:
        """Flexible conjugate gradients, preconditioned by a V-cycle with Gauss–Seidel on top."""
        A = self.fine
        xp = namespace(free)
        gain = xp.where(free, 1 / (A.diagonal + shift), 0)
        springs = (ties(self.matvec, free, self.diagonal) + xp.where(free, shift, 0)) / self.ratio

        def cycle(r: Array) -> tuple[Array, Array]:
            """An approximate solution, and its product with the matrix."""
            x, _ = A.substitute(Rule(gain * r, -gain))
            defect = xp.where(free, -join(A.upper(x)), 0)
            x = join(x) + xp.where(
                free, self.correction(defect / self.ratio, springs, Weights()), 0
            )
            x, lower = A.substitute(Rule(gain * (r - A.upper(x)), -gain))
            return join(x), xp.where(free, join(lower + (A.diagonal + shift) * x + A.upper(x)), 0)

        def inner(x: Array, force: Array) -> Array:
            return dot(x, force / self.ratio if self.ratio.ndim else force)

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            k, x, r, p, Ap, curvature = carry
            y, Ay = cycle(r)
            beta = inner(p, Ay) / curvature
            p = y - beta * p
            Ap = Ay - beta * Ap
            curvature = inner(p, Ap)
            alpha = inner(p, r) / curvature
            return k + 1, x + alpha * p, r - alpha * Ap, p, Ap, curvature

        def solve(b: Array) -> Array:
            b = xp.where(free, b, 0)
            unit = power_of_two(norm(b))
            zero = xp.zeros_like(b)
            goal = epsilon(b) ** 1.2  # Squared, and so a relative residual of 4e-10 in float64.
            start = xp.int32(0), zero, b / unit, zero, zero, xp.ones_like(unit)
            last = while_loop(
                lambda c: (c[0] < _KRYLOV_STEPS) & (dot(c[2], c[2]) > goal), step, start
            )
            return unit * last[1]

        return solve


def ties(matvec: Callable[[Array], Array], free: Array, diagonal: Array) -> Array:
    """How firmly each free row is tied to rows that are held.

    Truncating the Galerkin products to the free rows would take a sparse triple product in each
    cycle. Adding these ties to the coarse diagonals, as springs, has nearly the same effect.
    """
    xp = namespace(free)
    return xp.where(free, xp.maximum(-matvec(xp.where(free, 0, xp.ones_like(diagonal))), 0), 0)


def coarse_levels(
    coarsening: Coarsening, order: np.ndarray | None, dtype: np.dtype, host: bool
) -> Coarse:
    """The levels beneath a splitting with that row order."""

    def held(matrix: Any) -> Any:
        if host:
            return matrix
        if matrix.shape[0] * matrix.shape[1] <= _DENSE:
            return _Product(matrix.toarray().astype(dtype))
        entries = Entries.of(matrix.indptr, matrix.indices)
        plan = Block.plan(entries, matrix.shape[0], lean=matrix.nnz <= _LEAN)
        return _Product(fill(plan, matrix.data.astype(dtype)))

    levels: list[Level] = []
    bottom = None
    for P, R, kept, matrix in coarsening.steps():
        if order is not None and not levels:
            P, R, kept = P[order], R[:, order], np.argsort(order).astype(np.int32)[kept]
        parts = held(matrix), matrix.diagonal().astype(dtype), held(R), held(P), kept
        levels.append(Level(*parts))
        bottom = matrix.toarray().astype(dtype) if len(kept) <= COARSEST else None
    weights, rough = coarsening.weighting
    mean_diagonal = np.mean(weights * coarsening.matrix.diagonal())
    rows = slice(None) if order is None else order
    weights, boundary = jax.tree.map(lambda v: v[rows], (weights, coarsening.boundary))
    weights = weights[0] if np.ptp(weights) == 0 else weights
    shortest = _ROUGH_STEP if rough else 0
    numbers = (np.asarray(x, dtype) for x in (weights, mean_diagonal, shortest))
    found = Coarse(tuple(levels), bottom, *numbers, boundary=boundary)
    return found if host else jax.device_put(found)
