"""Projected successive over-relaxation."""

import dataclasses
from typing import ClassVar

import jax

from ..._operators import Rule, Splitting, Vector
from ..._support.arrays import Array
from ..._support.pytree import STATIC
from ..iteration import Ordering, State, Sweep
from ..parameters import Parameter, at_step, parameter
from ..problem import Problem


class PSOR(Sweep):
    """Projected SOR, for any bounds. Row by row, with the newest z in w = Az + q:

        zᵢᵏ⁺¹ = clip(zᵢᵏ − ω wᵢ/aᵢᵢ + momentum·(zᵢᵏ − zᵢᵏ⁻¹), lowerᵢ, upperᵢ)

    Each parameter is a scalar, one value for each row, or a `Schedule`.

    Attributes:
        omega: The relaxation ω > 0; 1 is projected Gauss–Seidel.
        momentum: The weight of the previous step. None saves its storage.
        ordering: The order of the rows, "natural" or "multicolour".
        safeguard: Keyword only. If the sweeps stall or diverge, go on with safe parameters.

    >>> A, q = jaxlcp.gallery.obstacle(30)
    >>> bool(jaxlcp.solve(A, q, jaxlcp.PSOR(1.7, ordering="multicolour")).converged)
    True
    """

    omega: Parameter = parameter(1.0, "positive")
    momentum: Parameter | None = parameter(None)
    ordering: Ordering = dataclasses.field(default="natural", metadata=STATIC)

    _suits_changes: ClassVar[bool] = True

    def _start(self, problem: Problem[Splitting], z: Array, w: Array | None) -> State:
        A = problem.A
        z = A.partition(z)
        upper = A.upper(z)
        if w is None and problem.box.is_plain:  # Then z = 0.
            upper = jax.tree.map(problem.xp.zeros_like, upper)
        memory = upper, None if self.momentum is None else z
        return State(z, A.partition(problem.origin_w if w is None else w), memory)

    def _step(self, problem: Problem[Splitting], state: State, k: Array) -> State:
        # The upper product serves this sweep's w and the next sweep: one product with A in all.
        A = problem.A
        z = state.z
        upper, previous = state.memory
        now = at_step(self, k)
        omega = vars(now)["omega"]
        momentum = vars(now)["momentum"]
        gain = -omega / A.diagonal
        offset = (1 - omega) * z + gain * (upper + problem.q)
        if previous is not None:
            offset = offset + momentum * (z - previous)
            previous = z
        z, lower = A.substitute(Rule(offset, gain, problem.low, problem.box.upper))
        upper = A.upper(z)
        return State(z, lower + A.diagonal * z + upper + problem.q, (upper, previous))

    def _slack(self, problem: Problem[Splitting], state: State) -> Vector:
        # The first colour has no lower part, so its rows need no product at all.
        A = problem.A
        z = state.z
        upper, _ = state.memory
        return A.lower(z) + A.diagonal * z + upper + problem.q
