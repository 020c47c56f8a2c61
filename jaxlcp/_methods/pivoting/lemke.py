"""Lemke's complementary pivoting."""

import functools
from typing import ClassVar, NamedTuple

import numpy as np

from ..._constraints import Active
from ..._linear import DenseLayout, DenseSystem
from ..._operators import gather, solve_dense
from ..._support.arrays import FALSE, TRUE, Array, epsilon, int32
from ..._support.control import when
from ..direct import Direct, DirectState, Finishing
from ..newton.steps import polish
from ..problem import Problem
from .infeasibility import certificate
from .standard_form import StandardForm
from .tableau import Tableau

_ENUMERATED = 10  # Up to this many variables, every complementary basis is tried.
_PROXIMAL_STEPS = 12  # Enough to lower the shift by under two digits in each, in float64.
_SHORT_PATH = 4  # The pivots for each variable after which a restart is given up.


class Pivoting(Direct, internal=True):
    @property
    def _layout(self) -> DenseLayout:
        return DenseLayout()


class Lemke(Pivoting, Finishing):
    """Lemke's method with the lexicographic rule, for any bounds. An iteration is one pivot.

    In exact arithmetic it solves every P-matrix problem, and solves every monotone one or proves it
    infeasible. The result is recomputed from the original data on the final basis.

    >>> jaxlcp.solve([[0, 1], [-1, 0]], [-1, 2], jaxlcp.Lemke()).z.round(12).tolist()
    [2.0, 1.0]
    """

    def _start(self, problem: Problem[DenseSystem], z: Array, w: Array) -> DirectState:
        form = StandardForm.of(problem)
        tableau = Tableau.start(form.M, form.b, form.cover)
        proof = problem.xp.zeros_like(z)
        return DirectState(z, w, (form, tableau), halted=tableau.done, certificate=proof)

    def _advance(
        self, problem: Problem[DenseSystem], state: DirectState, k: Array, limit: Array
    ) -> tuple[DirectState, Array]:
        # The points along the path solve other problems, so z is only updated at the end.
        form, tableau = state.memory
        tableau = tableau.advanced(limit, problem.flow)
        return state._replace(memory=(form, tableau), halted=tableau.done), tableau.pivots

    def _finish(self, problem: Problem[DenseSystem], state: DirectState) -> DirectState:
        # The rounding of the pivots has moved the point, and may have misled the last of them.
        form, tableau = state.memory
        basis, values, ray = tableau.read(np.zeros(len(form.b), bool))
        z = form.point(problem, values)
        active = form.active(problem, basis)
        last = polish(problem, z, active)
        proof = certificate(problem, form.direction(problem, ray))
        return DirectState(last.z, last.w, state.memory, state.halted, TRUE, last.exact, proof)

    def _limit(self, n: int) -> int:
        return _longest_path(n)

    def _work(self, n: int) -> float:
        return n * (100 + n / 8)


class _Next(NamedTuple):
    """The next attempt's number, and the basis and the y at which the last path has ended.

    With `again`, that basis is only factorised afresh.
    """

    number: Array
    basis: Array
    y: Array
    again: Array


class _End(NamedTuple):
    """Where a path has ended.

    Attributes:
        is_unshifted: It was a path of the problem itself, and no proximal step.
        has_arrived: Pivots have reached a complementary basis, and left their rounding in z.
    """

    z: Array
    active: Active
    is_unshifted: Array
    has_arrived: Array


class LemkeRestarts(Pivoting, internal=True):
    """The last resorts of pivoting, a whole path of Lemke's to an iteration.

    First comes the proximal-point method, on M + δI for ever smaller δ. It keeps clear of the
    ill-conditioned bases of a singular problem. Then come paths from other complementary bases,
    for matrices outside the classes that theory covers: all of them, or a pseudo-random sample.
    """

    _persistence: ClassVar[int] = _PROXIMAL_STEPS + 3
    _first: ClassVar[int] = 1
    """The number of the first attempt. Attempt 0 is the path of `Lemke` itself."""

    def _start(self, problem: Problem[DenseSystem], z: Array, w: Array) -> DirectState:
        y = np.zeros(len(z) * (1 if problem.box.is_plain else 2), z.dtype)
        first = _Next(int32(self._first), y > 0, y, FALSE)
        return DirectState(z, w, first, certificate=problem.xp.zeros_like(z))

    def _step(self, problem: Problem[DenseSystem], state: DirectState, k: Array) -> DirectState:
        xp = problem.xp
        form = StandardForm.of(problem)
        number, basis, y, again = state.memory
        bases = _bases(len(state.z), len(y))
        restart = number - _PROXIMAL_STEPS
        proximal = (number > 0) & (restart <= 0)
        fresh = gather(xp.asarray(bases), xp.clip(restart, 0, len(bases) - 1))
        swapped = xp.where(again | proximal & (number > 1), basis, fresh)
        shift = gather(xp.asarray(_shifts(y)), xp.minimum(number, _PROXIMAL_STEPS + 1))
        centre = xp.where(number > 1, y, 0)

        # The principal pivot transform: the same problem with y and v exchanged where `swapped`.
        identity = np.eye(len(y), dtype=y.dtype)
        M = form.M + shift * identity
        b = form.b - shift * centre
        others = xp.where(swapped[None, :], -identity, M)
        solved = solve_dense(xp.where(swapped[None, :], -M, identity), xp.column_stack([others, b]))
        tableau = Tableau.start(solved[:, :-1], solved[:, -1], xp.where(number == 0, form.cover, 1))
        long, short = int32(_longest_path(len(state.z))), _SHORT_PATH * (len(y) + 5)
        limit = xp.where(number == 0, long, short)
        tableau = tableau.followed(xp.where(again, 0, limit), problem.flow)

        basis, y, ray = tableau.read(swapped)
        has_arrived = tableau.is_complementary & (tableau.pivots > 0)
        end = _End(form.point(problem, y), form.active(problem, basis), ~proximal, has_arrived)
        z, again = self._concluded(problem, end)
        proof = certificate(problem, form.direction(problem, ray))
        halted = (restart + 1 >= len(bases)) & ~again | (proof != 0).any()
        y = xp.where((y > 0) & (y < np.inf), y, 0)  # A singular basis must not spoil the next.
        memory = _Next(xp.where(again, number, number + 1), basis, y, again)
        return DirectState(z, problem.affine(z), memory, halted, ~again, certificate=proof)

    def _concluded(self, problem: Problem[DenseSystem], end: _End) -> tuple[Array, Array]:
        """A path's z, and whether the next iteration has to undo the pivots' rounding."""
        return end.z, end.is_unshifted & end.has_arrived

    def _limit(self, n: int) -> int:
        return _PROXIMAL_STEPS + 2 * _restarts(n) + 3 if _restarts(n) else 0

    def _work(self, n: int) -> float:
        return n * n * (1000 + 4 * n)


class LemkePaths(LemkeRestarts, name="Lemke", internal=True):
    """`Lemke` and `LemkeRestarts` as one method, so that a program holds the pivoting once."""

    _first: ClassVar[int] = 0


class PolishedPaths(LemkePaths, name="Lemke", internal=True):
    """For large problems. As in `Lemke`, solves on the active set undo the pivots' rounding."""

    def _concluded(self, problem: Problem[DenseSystem], end: _End) -> tuple[Array, Array]:
        return when(end.is_unshifted, lambda: polish(problem, end.z, end.active).z, end.z), FALSE

    def _limit(self, n: int) -> int:
        """With no restarts, that leaves Lemke's own path."""
        return max(super()._limit(n), 1)


def _longest_path(n: int) -> int:
    """Paths take about n pivots. Only contrived ones are far longer."""
    return 1000 + 50 * n


def _restarts(n: int) -> int:
    """As many as take a few seconds."""
    return 2**_ENUMERATED if n <= _ENUMERATED else 256 if n <= 100 else 16 if n <= 1000 else 0


def _shifts(like: Array) -> np.ndarray:
    """By attempt: from a share of the rows' norms down to just above their rounding, and then 0."""
    falling = np.geomspace(0.1, 10 * epsilon(like), _PROXIMAL_STEPS - 2)
    return np.pad(np.pad(falling, (0, 2), "edge"), 1).astype(like.dtype)


@functools.lru_cache(maxsize=4)
def _bases(n: int, size: int) -> np.ndarray:
    """Which y are basic in each restart: all choices, or else a sample of all densities."""
    if size <= _ENUMERATED:
        return (np.arange(2**size)[:, None] >> np.arange(size)) % 2 == 1
    draws = np.random.default_rng(0).integers(256, size=(max(_restarts(n), 1), size + 1))
    return np.vstack([np.zeros(size, bool), np.ones(size, bool), draws[1:, 1:] < draws[1:, :1]])
