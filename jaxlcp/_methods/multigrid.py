"""Truncated nonsmooth Newton multigrid.

The cycle is that of C. Gräser and R. Kornhuber, "Multigrid methods for obstacle problems" (2009),
on an algebraic hierarchy.
"""

import dataclasses
from typing import Any, ClassVar, Self

from jax import Array

from .._linear import Hierarchy, Layout, Weights
from .._operators import join
from .base import State
from .nested import corrected, nested_start
from .parameters import Declaration, Form, Parameter, parameter
from .problem import Problem
from .psor import PSOR
from .sweep import Relaxation, Sweep

_NESTED = "smoother."
_SIZELESS: tuple[Form, ...] = ("scalar", "sweep")


class Multigrid(Relaxation):
    """Multigrid for any bounds, built from the matrix alone. An iteration is one cycle.

    A cycle is a sweep; a linear correction of the free entries from the coarse levels, projected
    and then scaled by a line search; and another sweep. A cold start first solves the coarse
    problems. It is meant for diffusion: sparse M-matrices, and matrices close to them.

    Each weight is a scalar or a `Schedule` over the cycles, so a tuned method serves any size. The
    defaults are the textbook's.

    Attributes:
        smoother: Any of the sweeps. Its schedules count sweeps, two to a cycle.
        before: The weight of the Jacobi step on each coarse level, on the way down.
        after: Likewise, on the way up.
        correction: The weight of what each coarse level takes from the next.
        truncation: The share that each level keeps of the stiffness of entries at a bound.
        stride: The multiple of the line search's step that is taken.
        safeguard: Keyword only. If the cycles stall or diverge, go on with safe methods.

    >>> A, q = jaxlcp.gallery.obstacle(30)
    >>> int(jaxlcp.solve(A, q, jaxlcp.Multigrid()).iterations) <= 10
    True
    """

    smoother: Sweep = dataclasses.field(default=PSOR(ordering="multicolour"))
    before: Parameter = parameter(2 / 3, "non-negative", forms=_SIZELESS)
    after: Parameter = parameter(2 / 3, "non-negative", forms=_SIZELESS)
    correction: Parameter = parameter(1.0, "non-negative", forms=_SIZELESS)
    truncation: Parameter = parameter(1.0, "non-negative", forms=_SIZELESS)
    stride: Parameter = parameter(1.0, "non-negative", forms=_SIZELESS)

    _leaps: ClassVar[bool] = True
    _lull: ClassVar[int] = 4
    _cost: ClassVar[float] = 8.0

    def __post_init__(self) -> None:
        if not isinstance(self.smoother, Sweep):
            raise TypeError(
                f"smoother must be a sweep such as jaxlcp.PSOR(), not {self.smoother!r}"
            )
        super().__post_init__()

    @property
    def _layout(self) -> Layout:
        return "natural levels" if self.smoother._layout == "natural" else "multicolour levels"

    def _start(self, problem: Problem[Hierarchy], z: Array, w: Array | None) -> State:
        if w is None:
            z = nested_start(problem, z, self._weights(problem.xp.int32(0)))
        slack = problem.affine(z) if w is None else w
        return self._smooth_from(problem, z, slack)._replace(w=problem.A.partition(slack))

    def _step(self, problem: Problem[Hierarchy], state: State, k: Array) -> State:
        fine = problem._replace(A=problem.A.fine)
        state = self.smoother._step(fine, state, 2 * k)
        z, w = join(state.z), join(state.w)
        A, bounds = problem.A, (problem.low, problem.upper)
        z = corrected(
            A, 0, lambda v: A.matvec(v) / A.ratio, z, w / A.ratio, bounds, self._weights(k)
        )
        return self.smoother._step(fine, self._smooth_from(problem, z, w), 2 * k + 1)

    def _weights(self, k: Array) -> Weights:
        now: Any = self._at(k)
        return Weights(now.before, now.after, now.correction, now.truncation, now.stride)

    def _smooth_from(self, problem: Problem[Hierarchy], z: Array, w: Array) -> State:
        return self.smoother._restart(problem._replace(A=problem.A.fine), z, w)

    def _limit(self, n: int) -> int:
        return 200

    def _window(self, k: Array) -> int:
        return 2

    # The smoother's parameters count as this method's own, as "smoother.omega" and the like.

    def _declared(self) -> dict[str, Declaration]:
        nested = {_NESTED + name: d for name, d in self.smoother._declared().items()}
        return super()._declared() | nested

    def _values(self) -> dict[str, Any]:
        own = {name: vars(self)[name] for name in super()._declared()}
        return own | {_NESTED + name: value for name, value in self.smoother._values().items()}

    def _with(self, values: dict[str, Any]) -> Self:
        nested = {n.removeprefix(_NESTED): v for n, v in values.items() if n.startswith(_NESTED)}
        own = {name: value for name, value in values.items() if not name.startswith(_NESTED)}
        return self._replace(**own, smoother=self.smoother._with(nested))

    def _checked(self) -> Self:
        fields: Any = self._fields() | {"smoother": self.smoother._checked()}
        return type(self)(**fields)

    def _tunable(self) -> dict[str, Form]:
        names = *super()._declared(), *(_NESTED + name for name in self.smoother._tunable())
        return dict.fromkeys(names, "scalar")

    def _implied(self, name: str) -> Any:
        return self.smoother._implied(name.removeprefix(_NESTED))

    def _damped(self, damping: float) -> dict[str, float]:
        nested = {_NESTED + name: x for name, x in self.smoother._damped(damping).items()}
        return nested | {"before": 0.6, "after": 0.6, "correction": 1.0, "stride": 1.0}
