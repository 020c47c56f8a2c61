"""Projected successive over-relaxation."""

import dataclasses
from typing import Any, ClassVar

import jax

from ..._constraints import Box, Constraints, Friction
from ..._operators import ContactSweeps, Point, Splitting, Vector
from ..._support.arrays import Array
from ..._support.pytree import STATIC
from ..contact_sweep import contact_sweep
from ..iteration import Iteration, Ordering, State, Sweep
from ..parameters import Parameter, added_later, at_step, parameter
from ..problem import Problem


class PSOR(Sweep):
    """Projected SOR, for any bounds. A sweep starts from y = zᵏ + extrapolation·(zᵏ − zᵏ⁻¹).

    It goes row by row, with the newest entries in w = Ay + q:

        zᵢᵏ⁺¹ = clip(yᵢ − ω wᵢ/aᵢᵢ + momentum·(zᵢᵏ − zᵢᵏ⁻¹), lowerᵢ, upperᵢ)

    With friction it goes contact by contact, and projects the tangents on their disc.
    Each parameter is a scalar, one value for each row, or a `Schedule`.

    Attributes:
        omega: The relaxation ω > 0; 1 is projected Gauss–Seidel.
        momentum: The weight of the previous step. None saves its storage.
        ordering: The order of the rows, "natural" or "multicolour".
        extrapolation: Keyword only, and not by row. Nesterov's weight of the previous step.
        safeguard: Keyword only. If the sweeps stall or diverge, go on with safe parameters.

    >>> A, q = jaxlcp.gallery.obstacle(30)
    >>> bool(jaxlcp.solve(A, q, jaxlcp.PSOR(1.7, ordering="multicolour")).converged)
    True
    """

    omega: Parameter = parameter(1.0, "positive")
    momentum: Parameter | None = parameter(None)
    ordering: Ordering = dataclasses.field(default="natural", metadata=STATIC)
    extrapolation: Parameter | None = added_later(parameter(None, forms=("scalar", "sweep")))

    _sets: ClassVar = Box, Friction
    _suits_changes: ClassVar[bool] = True

    def _given(self, constraints: Constraints) -> Iteration:
        return _ByContacts(self) if isinstance(constraints, Friction) else self

    def _start(self, problem: Problem[Splitting], z: Array, w: Array | None) -> State:
        A = problem.A
        z = A.partition(z)
        upper = A.upper(z)
        if w is None and problem.box.is_plain:  # Then z = 0.
            upper = jax.tree.map(problem.xp.zeros_like, upper)
        memory = upper, self._remembered(Point(z, upper))
        return State(z, A.partition(problem.origin_w if w is None else w), memory)

    def _step(self, problem: Problem[Splitting], state: State, k: Array) -> State:
        # The upper product serves this sweep's w and the next sweep: one product with A in all.
        A = problem.A
        upper, previous = state.memory
        point = Point(state.z, upper)
        start, omega, push = self._lead(point, previous, k)
        rule = problem.sor_rule(*start, omega)
        z, lower = A.substitute(rule if push is None else rule._replace(offset=rule.offset + push))
        upper = A.upper(z)
        w = lower + A.diagonal * z + upper + problem.q
        return State(z, w, (upper, self._remembered(point)))

    def _slack(self, problem: Problem[Splitting], state: State) -> Vector:
        # The first colour has no lower part, so its rows need no product at all.
        A = problem.A
        z = state.z
        upper, _ = state.memory
        return A.lower(z) + A.diagonal * z + upper + problem.q

    def _remembered(self, point: Point) -> Point | None:
        """As much of it as the sweep after the next needs."""
        if self.extrapolation is not None:
            return point
        return None if self.momentum is None else Point(point.z, None)

    def _lead(self, point: Point, previous: Any, k: Array) -> tuple[Point, Array, Vector | None]:
        """For sweep k: the point y that it starts from, its ω, and its term of momentum."""
        now = at_step(self, k)._fields()
        push = None if self.momentum is None else now["momentum"] * (point.z - previous.z)
        if self.extrapolation is not None:
            weight = now["extrapolation"]
            pairs = zip(point, previous, strict=True)
            point = Point._make(x if x is None else x + weight * (x - y) for x, y in pairs)
        return point, now["omega"], push


class _ByContacts(Iteration, internal=True):
    """The memory is what the sweeps carry, and as much of the last point as the method needs."""

    method: PSOR

    def _start(self, problem: Problem[ContactSweeps], z: Array, w: Array | None) -> State:
        carried = problem.A.carried(z)
        memory = carried, self.method._remembered(Point(z, carried))
        return State(z, problem.origin_w if w is None else w, memory)

    def _step(self, problem: Problem[ContactSweeps], state: State, k: Array) -> State:
        carried, previous = state.memory
        point = Point(state.z, carried)
        start, omega, push = self.method._lead(point, previous, k)
        z, carried = contact_sweep(problem.A, problem.q, problem.law, start, omega, push)
        return State(z, problem.affine(z), (carried, self.method._remembered(point)))

    def _review(
        self, problem: Problem[ContactSweeps], state: State, k: Array, error: Array
    ) -> State:
        """What is carried gathers rounding, so it is formed afresh."""
        previous = state.memory[1]
        if previous is not None and previous.carried is not None:
            previous = Point(previous.z, problem.A.carried(previous.z))
        return state._replace(memory=(problem.A.carried(state.z), previous))
