"""Projected successive over-relaxation."""

import dataclasses
from typing import ClassVar

import jax

from ..._constraints import Box, Constraints, Friction
from ..._operators import ContactSweeps, Splitting, Vector
from ..._support.arrays import Array
from ..._support.pytree import STATIC
from ..contact_sweep import contact_sweep
from ..iteration import Iteration, Ordering, State, Sweep
from ..parameters import Parameter, at_step, parameter
from ..problem import Problem


class PSOR(Sweep):
    """Projected SOR, for any bounds. Row by row, with the newest z in w = Az + q:

        zᵢᵏ⁺¹ = clip(zᵢᵏ − ω wᵢ/aᵢᵢ + momentum·(zᵢᵏ − zᵢᵏ⁻¹), lowerᵢ, upperᵢ)

    With friction it goes contact by contact, and projects the tangents on their disc.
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
        memory = upper, None if self.momentum is None else z
        return State(z, A.partition(problem.origin_w if w is None else w), memory)

    def _step(self, problem: Problem[Splitting], state: State, k: Array) -> State:
        # The upper product serves this sweep's w and the next sweep: one product with A in all.
        A = problem.A
        z = state.z
        upper, previous = state.memory
        now = at_step(self, k)
        rule = problem.sor_rule(z, upper, vars(now)["omega"])
        if previous is not None:
            rule = rule._replace(offset=rule.offset + vars(now)["momentum"] * (z - previous))
            previous = z
        z, lower = A.substitute(rule)
        upper = A.upper(z)
        return State(z, lower + A.diagonal * z + upper + problem.q, (upper, previous))

    def _slack(self, problem: Problem[Splitting], state: State) -> Vector:
        # The first colour has no lower part, so its rows need no product at all.
        A = problem.A
        z = state.z
        upper, _ = state.memory
        return A.lower(z) + A.diagonal * z + upper + problem.q


class _ByContacts(Iteration, internal=True):
    """The memory is the last z, if there is momentum."""

    method: PSOR

    def _start(self, problem: Problem[ContactSweeps], z: Array, w: Array | None) -> State:
        w = problem.origin_w if w is None else w
        return State(z, w, None if self.method.momentum is None else z)

    def _step(self, problem: Problem[ContactSweeps], state: State, k: Array) -> State:
        z, _, previous = state
        now = vars(at_step(self.method, k))
        push = 0.0 if previous is None else now["momentum"] * (z - previous)
        new = contact_sweep(problem.A, problem.q, problem.law, z, now["omega"], push)
        return State(new, problem.affine(new), None if previous is None else z)
