"""Methods whose steps factorise or pivot. Each is written once, for both executors."""

from typing import Any, ClassVar, NamedTuple

from .._constraints import Box
from .._linear import FactorisedLayout, Layout
from .._support.arrays import FALSE, Array
from .._support.control import when
from .base import Method
from .problem import AnyProblem


class DirectState(NamedTuple):
    """An iterate z within the bounds, its w = Az + q, and what else the method carries along.

    Attributes:
        halted: Further steps are of no use.
        exhausted: The method has done all it can for this z: rounding may be blamed for the rest.
        exact: Refinement has settled z to within rounding, which no residual could show.
        certificate: From a method that looks for one, a proof of infeasibility or else zeros.
    """

    z: Array
    w: Array
    memory: Any = None
    halted: Array = FALSE
    exhausted: Array = FALSE
    exact: Array = FALSE
    certificate: Array | None = None


class Direct(Method, internal=True):
    _sets: ClassVar = (Box,)
    _persistence: ClassVar[int] = 0
    """For this many steps it goes on, even if it seems to have stalled."""

    _lingering: ClassVar[int | None] = None
    """A shorter patience, for when the tolerance is met and only its own margin is not."""

    _is_uneven: ClassVar[bool] = False
    """A few members of a batch take far more steps than the rest, who should not wait for them."""

    _rereads_matrix: ClassVar[bool] = False
    """Most of its work is in products with a dense matrix, which should stay in the cache."""

    @property
    def _layout(self) -> Layout:
        """For a large sparse matrix. A plan may choose any other that has linear solves."""
        return FactorisedLayout()

    def _start(self, problem: AnyProblem, z: Array, w: Array) -> DirectState:
        return DirectState(z, w)

    def _step(self, problem: AnyProblem, state: DirectState, k: Array) -> DirectState:
        """The state after step k, counted from 0."""
        raise NotImplementedError

    def _advance(
        self, problem: AnyProblem, state: DirectState, k: Array, limit: Array
    ) -> tuple[DirectState, Array]:
        """The state at the next review, and the steps taken by then. At the limit it stays put."""
        return when(k < limit, lambda: (self._step(problem, state, k), k + 1), (state, k))

    def _work(self, n: int) -> float:
        """A rough count of the matrix entries that a dense step gets through."""
        return n * n * (4 + n / 50)


class Finishing(Direct, internal=True):
    """A direct method with work to do once its steps have ended."""

    def _finish(self, problem: AnyProblem, state: DirectState) -> DirectState:
        """The state with a last candidate for z, which leaves it `exhausted`."""
        raise NotImplementedError


class Default(Direct):
    """What `tune` returns when nothing beats the default: `solve` takes it for no method."""
