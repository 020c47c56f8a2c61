"""Lemke's complementary pivoting."""

from typing import ClassVar

import numpy as np
from jax import Array

from .._linear import DenseSystem, Layout
from .._operators import solve_dense
from .._support.control import select, while_loop
from .base import Direct, State
from .newton import polish
from .problem import Problem
from .standard_form import StandardForm
from .tableau import BATCH, Tableau


class Lemke(Direct):
    """Lemke's method with the lexicographic rule, for any bounds. An iteration is one pivot.

    In exact arithmetic it solves every P-matrix problem, and solves every monotone one or proves it
    infeasible. The result is recomputed from the original data on the final basis.

    >>> jaxlcp.solve([[0, 1], [-1, 0]], [-1, 2], jaxlcp.Lemke()).z.round(12).tolist()
    [2.0, 1.0]
    """

    _margin: ClassVar[float] = 0.0
    _certifies: ClassVar[bool] = True

    @property
    def _layout(self) -> Layout:
        return "dense"

    def _start(self, problem: Problem[DenseSystem], z: Array, w: Array | None) -> State:
        form = StandardForm.of(problem)
        tableau = Tableau.start(form.M, form.b, form.cover)
        return super()._start(problem, z, w)._replace(memory=(form, tableau), halted=tableau.done)

    def _step(self, problem: Problem[DenseSystem], state: State, k: Array) -> State:
        # The points along the path solve other problems, so z is only updated at the end.
        form, tableau = state.memory
        tableau = tableau.pivot()
        return state._replace(memory=(form, tableau), halted=tableau.done)

    def _finish(self, problem: Problem[DenseSystem], state: State) -> State:
        xp = problem.xp
        form, tableau = state.memory
        return _resolve(problem, form, tableau, xp.zeros(len(form.b), bool))

    def _ray(self, problem: Problem[DenseSystem], state: State) -> Array:
        form, tableau = state.memory
        return form.direction(problem, tableau.ray()[len(form.b) : -1])

    def _limit(self, n: int) -> int:
        return 1000 + 50 * n

    def _work(self, n: int, entries: int) -> float:
        return n * (100 + n / 8)

    def _window(self, k: Array) -> int:
        return BATCH

    def _review(self, problem: Problem[DenseSystem], state: State, k: Array, error: Array) -> State:
        form, tableau = state.memory
        return state._replace(memory=(form, tableau.flushed()))


class LemkeRestarts(Direct, internal=True):
    """Lemke's method from other complementary bases, a whole path to each iteration.

    This is the last resort, for matrices outside the classes that theory covers. Up to ten
    variables it tries every basis; beyond that, a fixed pseudo-random sample.
    """

    @property
    def _layout(self) -> Layout:
        return "dense"

    def _step(self, problem: Problem[DenseSystem], state: State, k: Array) -> State:
        xp = problem.xp
        form = StandardForm.of(problem)
        size = len(form.b)
        if size <= 10:
            swapped = ((k + 1) >> xp.arange(size, dtype=k.dtype)) % 2 == 1
        else:
            draws = xp.asarray(_draws(self._limit(len(state.z)), size))[k]
            swapped = draws[1:] < draws[0]
        # The principal pivot transform: the same problem with y and v exchanged where `swapped`.
        identity = xp.eye(size, dtype=form.M.dtype)
        basis = xp.where(swapped[None, :], -form.M, identity)
        others = xp.where(swapped[None, :], -identity, form.M)
        solved = solve_dense(basis, xp.column_stack([others, form.b]))
        M, b = solved[:, :-1], solved[:, -1]

        def batch(tableau: Tableau) -> Tableau:
            return while_loop(lambda t: (t.table.used < BATCH) & ~t.done, Tableau.pivot, tableau)

        _, tableau = while_loop(
            lambda carry: (carry[0] < 20 + 4 * size) & ~carry[1].done,
            lambda carry: (carry[0] + BATCH, batch(carry[1]).flushed()),
            (xp.int32(0), Tableau.start(M, b, xp.ones_like(b))),
        )
        found = _resolve(problem, form, tableau, swapped)
        keep = xp.isfinite(xp.sum(found.w))
        z, w = select(keep, found[:2], state[:2])
        return State(z, w, halted=k + 1 >= 2 ** min(size, 20))

    def _work(self, n: int, entries: int) -> float:
        return n * n * (1000 + 4 * n)

    def _limit(self, n: int) -> int:
        return 1024 if n <= 10 else 256 if n <= 100 else 16 if n <= 1000 else 0


def _resolve(
    problem: Problem[DenseSystem], form: StandardForm, tableau: Tableau, swapped: Array
) -> State:
    """The point of the tableau's basis, solved for again without the pivots' rounding errors."""
    xp = problem.xp
    size = len(form.b)

    def y_part(values: Array) -> Array:
        spread = tableau.spread(values)
        return xp.where(swapped, spread[:size], spread[size:-1])

    basic = y_part(xp.ones(size, bool))
    z = form.point(problem, y_part(tableau.values))
    return polish(problem, z, form.active(problem, basic), rounds=1)


def _draws(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(256, size=(max(count, 1), size + 1), dtype=np.uint8)
