"""One proximal Newton step: an LCP for its direction, and a line search for its length."""

from typing import NamedTuple

import numpy as np

from .._solve.api import solve_quietly
from .._solve.data import Data, Settings
from .._solve.monitor import Monitor
from .._solve.solution import Status
from .._solve.stopping.criterion import Tolerance
from .._support.arrays import FALSE, Array, clip, epsilon, int32, namespace, ratio
from .._support.control import select, while_loop
from .._support.norms import norm
from .._support.reductions import maximum
from .problem import Point
from .tangent import Tangent

_FORCING = {"float64": 1e-6, "float32": 1e-4}  # The LCP's rtol. Two such steps pass any default.
# The LCP's iterations, and so many more for each row. Beyond them a larger σ is the cheaper remedy.
_EFFORT, _EFFORT_PER_ROW = 100, 4
_WARY = 0.1  # The share of the way to a bound. With more, prices that have no unit would collapse.
_ARRIVED = 1000  # So many roundings of a step may be all that keeps it from a bound.

_ARMIJO = 1e-4  # The share of the promised gain that a step has to deliver.
_MISFIT = 0.9  # Or else F may stray from its tangent by this share of the promised gain.
_LEAP = 10  # A step of more than so many times z may be only rounding, and has to prove itself.
_SHORTEST, _LONGEST = 2.0**-20, 16.0
_SLOW = 0.1  # If a whole step leaves more of the residual, as on exp(z), longer ones are tried.
_UNDAMPED = 1e-4  # But only below this σ, or they would undo what the damping is for.


class Search(NamedTuple):
    """The best `point` so far with its `length`, which is 0 for none; and the length to try next.

    It is `blocked` if F was not finite at the whole step.
    """

    point: Point
    length: Array
    merit: Array
    blocked: Array
    trial: Array
    going: Array


class Step(NamedTuple):
    """From the point (z, w), for the function F(y) + σD(y − z).

    For σ = 0 that is Newton's step. A larger σ makes it shorter, and its LCP sure to be solvable.
    A row with no bound is an equation, whose sign is arbitrary. There D is negative if `reversed`.
    A `wary` step keeps off the bounds that z is not at, since F was not finite where the last led.
    """

    tangent: Tangent
    sigma: Array
    reversed: Array
    wary: Array

    def direction(self, settings: Settings, monitor: Monitor, wanted: Array) -> tuple[Array, Array]:
        """The LCP's solution, and its status.

        The unknown is the change of z, so the LCP's tolerance is relative to what is left to do.
        The start at 0 makes it likely that of several solutions a near one is found.
        """
        problem, (z, w), J, *_ = self.tangent
        xp = namespace(z)
        A = J.plus_diagonal(self._pull)
        if xp is np and not np.isfinite(A.values).all():  # The host would raise.
            return np.zeros_like(z), int32(Status.INVALID_INPUT)
        share = xp.where(self.wary, _WARY, 1).astype(z.dtype)
        box = problem.box.shifted(z).with_bounds(lambda room: share * room)
        settings = settings._replace(
            tolerance=Tolerance(default=_FORCING[z.dtype.name]),
            max_iterations=None if settings.method else _EFFORT + _EFFORT_PER_ROW * len(z),
            history=False,
        )
        data = Data(xp.where(wanted, w, 0), box, xp.zeros_like(z))
        found = solve_quietly(A, data, settings, monitor)
        direction, force, status = map(xp.asarray, (found.z, found.w, found._status))
        # An entry that has all but reached a bound is put on it.
        back = (
            force / ((1 + self.sigma) * self.tangent.stiffness) - _ARRIVED * epsilon(z) * direction
        )
        return box.pin(direction, *box.active(direction, back)), status[()]

    def is_usable(self, direction: Array, status: Array) -> Array:
        """Where rounding has stalled the LCP, a long direction may be nothing but rounding."""
        short = maximum(abs(direction)) <= _LEAP * maximum(abs(self.tangent.point.z))
        return (status == Status.CONVERGED.value) | (status == Status.STALLED.value) & short

    def opposes(self, direction: Array) -> Array:
        """Whether it leads against −F, in the rows for which a bound gives F's sign a meaning."""
        _, (_, w), _, rows, columns = self.tangent
        work = direction * columns * (w / rows)
        return namespace(work).where(self._bounded, work, 0).sum() > 0

    def searched(self, direction: Array, wanted: Array) -> Search:
        """The length is 1, or is halved until the step fits, or is doubled while that gains."""
        tangent = self.tangent
        problem, start, J, *_ = tangent
        xp = namespace(start.z)
        direction = xp.where(wanted, direction, 0)  # In a batch, F sees the others' trials too.
        first = tangent.merit(start)
        before = norm(self._residual(*start))
        response = J.matvec(direction)
        leap = self._leap(direction, first)
        undamped = (self.sigma < _UNDAMPED) & ~self.wary

        def tried(last: Search) -> Search:
            t = last.trial
            point = problem.at(problem.box.unshifted(start.z, t * direction))
            merit = tangent.merit(point)
            sound = self._is_sound(point)
            fits = self._fits(point, t, before, response) & (
                t * leap * clip(ratio(merit, first), None, 1) <= _LEAP
            )
            gains = (merit < last.merit) & ~self._overshoots(point)
            slow = (t == 1) & (_SLOW * first < merit) & (merit < first) & undamped
            longer = Search(point, t, merit, last.blocked, 2 * t, slow | (t > 1) & (t < _LONGEST))
            shorter = last._replace(
                blocked=last.blocked | (t == 1) & ~sound,
                trial=t / 2,
                going=(t > _SHORTEST) & (t <= 1),
            )
            return select(sound & xp.where(t > 1, gains, fits), longer, shorter)

        one = xp.ones((), start.z.dtype)
        untried = Search(start, 0 * one, first, FALSE, one, wanted)
        return while_loop(lambda last: last.going, tried, untried)

    def _fits(self, point: Point, t: Array, before: Array, response: Array) -> Array:
        """Where the active set changes on the way, even the tangent's residual rises at first."""
        w = self.tangent.point.w
        after = self._residual(*point)
        misfit = norm(after - self._residual(point.z, w + t * response))
        return (norm(after) <= (1 - _ARMIJO * t) * before) | (misfit <= _MISFIT * t * before)

    def _leap(self, direction: Array, merit: Array) -> Array:
        """How far it goes along a null vector of J: beyond z, and beyond what the residual asks."""
        _, (z, _), _, _, columns = self.tangent
        growth = ratio(maximum(abs(direction)), maximum(abs(z)))
        return namespace(z).minimum(growth, ratio(norm(columns * direction), merit))

    def _overshoots(self, point: Point) -> Array:
        residual = self.tangent.residual
        return (residual(*point) * residual(*self.tangent.point)).sum() < 0

    @property
    def _bounded(self) -> Array:
        has_lower, has_upper = self.tangent.problem.box.sides(self.tangent.point.z)
        return has_lower | has_upper

    @property
    def _pull(self) -> Array:
        """σD."""
        pull = self.sigma * self.tangent.stiffness
        return namespace(pull).where(self.reversed & ~self._bounded, -pull, pull)

    def _residual(self, y: Array, w: Array) -> Array:
        """That of the function with its proximal term, in the units of its own slopes."""
        pulled = w + self._pull * (y - self.tangent.point.z)
        return self.tangent.residual(y, pulled / (1 + self.sigma))

    def _is_sound(self, point: Point) -> Array:
        """F is finite, and no row has been solved by an underflow, as exp(−z) would be."""
        faint = np.finfo(point.w.dtype).tiny / epsilon(point.w) ** 2
        unsolved = self.tangent.problem.box.residual(*self.tangent.point) != 0
        lost = unsolved & (self.tangent.stiffness < faint) & (point.w == 0)
        return point.is_finite & ~maximum(lost)
