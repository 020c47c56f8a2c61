"""All that a plan depends on: the matrix, how `solve` was called, and its other arguments."""

from typing import NamedTuple, Self

from ..._methods import Method
from ..._operators import DenseOperator, Operator
from ..._support.arrays import is_in_host_memory, is_recorded
from ..data import Data, Settings
from .platforms import Platform, platform_for
from .traits import ALWAYS_DENSE, DENSIFY_LIMIT, Traits

_FILL = 16  # Stacked boxes have ten times the entries of their factors. One hub can have n².


class Call(NamedTuple):
    """How `solve` was called.

    Attributes:
        traced: It is being recorded into a program, as under `jit` or `vmap`.
        once: It is eager, and nothing suggests that it will be repeated. Compiling would not pay.
        may_call_back: It is traced, and the caller has allowed a callback to the host.
    """

    traced: bool = False
    once: bool = False
    may_call_back: bool = False

    @classmethod
    def of(cls, A: Operator, data: Data, settings: Settings) -> Self:
        if is_recorded(A, data, settings):
            return cls(traced=True, may_call_back=settings.host_callback)
        prepared = settings.prepared and A._has_entries  # Any other comes as an operator anyway.
        alone = not prepared and data.members is None
        return cls(once=alone and is_in_host_memory(A, data, settings))

    @property
    def is_pure(self) -> bool:
        """Whether it has to be one XLA program, which can be exported and cached."""
        return self.traced and not self.may_call_back


ONCE = Call(once=True)
REPEATED = Call()
PURE = Call(traced=True)


class Case(NamedTuple):
    matrix: Traits
    data: Data
    settings: Settings
    call: Call

    @classmethod
    def of(cls, A: Operator, data: Data, settings: Settings, call: Call | None = None) -> Self:
        """By default the call is the one that these arguments make here and now."""
        call = call or Call.of(A, data, settings)
        if A._can_be_assembled and settings.method is None:
            A = _assembled_if_cheap(A, call)
        return cls(Traits(A), data, settings, call)

    @property
    def n(self) -> int:
        return self.matrix.n

    @property
    def platform(self) -> Platform:
        return platform_for(self.data, self.matrix.A.values)

    @property
    def method(self) -> Method:
        """The one that the caller has named."""
        assert self.settings.method is not None
        return self.settings.method


def _assembled_if_cheap(A: Operator, call: Call) -> Operator:
    """Factorisations are far sturdier than what else a default solve could do."""
    if call.traced:
        return DenseOperator(A._array()) if A.shape[0] <= ALWAYS_DENSE else A
    return A._sparse() if A._assembled_entries <= DENSIFY_LIMIT**2 + _FILL * A._entries else A
