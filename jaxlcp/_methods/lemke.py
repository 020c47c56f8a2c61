"""Lemke's complementary pivoting."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._control import while_loop
from .._operators import LU, DenseSystem
from .active_set import refine
from .base import Method, State
from .problem import Problem
from .standard_form import StandardForm
from .tableau import BATCH, Tableau


class Lemke(Method):
    """Lemke's method with the lexicographic rule, for any bounds. An iteration is one pivot.

    In exact arithmetic it solves every P-matrix problem, and solves every monotone one or proves it
    infeasible. The result is recomputed from the original data on the final basis.

    >>> jaxlcp.solve([[0, 1], [-1, 0]], [-1, 2], jaxlcp.Lemke()).z.tolist()
    [2.0, 1.0]
    """

    _margin: ClassVar[float] = 0.0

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
        form, tableau = state.memory
        return _resolve(problem, form, tableau, jnp.zeros(len(form.b), bool))

    def _ray(self, problem: Problem[DenseSystem], state: State) -> Array:
        form, tableau = state.memory
        return form.direction(problem, tableau.ray()[len(form.b) : -1])

    def _limit(self, n: int) -> int:
        return 1000 + 50 * n

    def _window(self, k: Array) -> int:
        return BATCH

    def _review(self, problem: Problem[DenseSystem], state: State, k: Array, error: Array) -> State:
        form, tableau = state.memory
        return state._replace(memory=(form, tableau.flushed()))


class LemkeRestarts(Method):
    """Lemke's method from other complementary bases, a whole path to each iteration.

    This is the last resort, for matrices outside the classes that theory covers. Up to ten
    variables it tries every basis; beyond that, a fixed pseudo-random sample.
    """

    def _step(self, problem: Problem[DenseSystem], state: State, k: Array) -> State:
        form = StandardForm.of(problem)
        size = len(form.b)
        if size <= 10:
            swapped = ((k + 1) >> jnp.arange(size, dtype=k.dtype)) % 2 == 1
        else:
            draws = jax.random.uniform(jax.random.fold_in(jax.random.key(0), k), (size + 1,))
            swapped = draws[1:] < draws[0]
        # The principal pivot transform: the same problem with y and v exchanged where `swapped`.
        identity = jnp.eye(size, dtype=form.M.dtype)
        basis = LU.of(jnp.where(swapped[None, :], -form.M, identity))
        others = jnp.where(swapped[None, :], -identity, form.M)
        solved = basis.solve(jnp.column_stack([others, form.b]))
        M, b = solved[:, :-1], solved[:, -1]
        _, tableau = while_loop(
            lambda carry: (carry[0] < 20 + 4 * size) & ~carry[1].done,
            lambda carry: (carry[0] + 1, carry[1].pivot().flushed()),
            (jnp.int32(0), Tableau.start(M, b, jnp.ones_like(b))),
        )
        found = _resolve(problem, form, tableau, swapped)
        keep = jnp.isfinite(jnp.sum(found.w))
        return State(jnp.where(keep, found.z, state.z), jnp.where(keep, found.w, state.w))

    def _limit(self, n: int) -> int:
        return 1024 if n <= 10 else 256 if n <= 100 else 16 if n <= 1000 else 0


def _resolve(
    problem: Problem[DenseSystem], form: StandardForm, tableau: Tableau, swapped: Array
) -> State:
    """The point of the tableau's basis, solved for again without the pivots' rounding errors."""
    size = len(form.b)

    def y_part(values: Array) -> Array:
        spread = tableau.spread(values)
        return jnp.where(swapped, spread[:size], spread[size:-1])

    basic = y_part(jnp.ones(size, bool))
    return refine(
        problem, form.point(problem, y_part(tableau.values)), *form.active(problem, basic)
    )
