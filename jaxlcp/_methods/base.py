"""The base of all methods, and the interface between a method and the loop that runs it."""

import dataclasses
import functools
import inspect
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array

from .._linear import Layout
from .._operators import Storage, Vector
from .._support.arrays import is_readable, require
from .._support.pytree import STATIC, PyTree
from .parameters import Declaration, Form, Schedule, as_value, form_of, parameter
from .problem import Problem
from .registry import register


class State(NamedTuple):
    """An iterate z within the bounds, its w = Az + q, and what else the method carries along.

    `halted` says that further steps are of no use. `exact` says that refinement has settled z to
    within rounding, which is more than any residual can show.
    """

    z: Vector
    w: Vector
    memory: Any = None
    halted: Array | bool = False
    exact: Array | bool = False


class Method(PyTree):
    """A way to solve an LCP. Methods are immutable pytrees and compare by value.

    For a method of your own, subclass this, declare its fields as in a dataclass, and write `step`.
    It then works with `solve`, `unroll`, `tune`, `grad` and `io.save_method`. A float field is a
    parameter, whose domain `Method.parameter` can narrow. A bool, int or str field is static.

    >>> class Jacobi(jaxlcp.Method):
    ...     omega: float = jaxlcp.Method.parameter(0.8, "positive")
    ...
    ...     def step(self, problem, z, w, memory):
    ...         return z - self.omega * w / problem.diagonal, memory
    >>> jaxlcp.solve([[2, 1], [1, 2]], [-4, 1], Jacobi()).z.round(6).tolist()
    [2.0, 0.0]
    """

    parameter = staticmethod(parameter)

    _code: ClassVar[int]
    """The position of the method's name in the registry."""

    _stationary: ClassVar[bool] = True
    """It repeats one cheap map, so it can be unrolled and tuned, and may diverge or stall."""

    _coasts: ClassVar[bool] = False
    """A step needs no w, and `_slack` gives some of its rows for less than all."""

    _leaps: ClassVar[bool] = False
    """A cold start is not at the origin."""

    _margin: ClassVar[float] = 1.0
    """The loop runs on until the residual is this fraction of the tolerance."""

    _lull: ClassVar[int] = 32
    """After this many steps with no progress, the loop asks whether rounding is the cause."""

    _cost: ClassVar[float] = 1.0
    """The work of a step, in products with A."""

    _certifies: ClassVar[bool] = False
    """`_ray` gives a direction."""

    def __init_subclass__(cls, name: str | None = None, internal: bool = False) -> None:
        inherited = getattr(cls, "__dataclass_fields__", {})
        for field, hint in inspect.get_annotations(cls).items():
            default = vars(cls).get(field)
            if field.startswith("_") or "ClassVar" in str(hint) or field not in vars(cls):
                continue
            if isinstance(default, dataclasses.Field):
                continue
            if field in inherited:
                metadata, kw_only = inherited[field].metadata, inherited[field].kw_only
                declared = dataclasses.field(default=default, metadata=metadata, kw_only=kw_only)
            elif isinstance(default, float) or hint in (float, "float"):
                declared = parameter(default)
            else:
                declared = dataclasses.field(default=default, metadata=STATIC)
            setattr(cls, field, declared)
        super().__init_subclass__()
        cls._code = register(cls, name or cls.__name__, nameable=not internal)

    def start(self, problem: Problem[Any], z: Array) -> Any:
        """The `memory` for the first step: any pytree of arrays. By default there is none."""
        return None

    def step(self, problem: Problem[Any], z: Array, w: Array, memory: Any) -> tuple[Array, Any]:
        """The next z, which is then clipped to the bounds, and the next `memory`.

        It is traced by JAX. Here w = Az + q, and `problem` has `q`, `diagonal`, the bounds `low`
        and `high`, `affine(z)` = Az + q and `project(z)`. A `Schedule` arrives as one value.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a step(problem, z, w, memory)")

    # The loop's side.

    @property
    def _layout(self) -> Layout:
        return "plain"

    @property
    def _safeguard(self) -> bool:
        return bool(vars(self).get("safeguard"))

    def _resolved(self) -> "Method | None":
        """What a solve runs for this method."""
        return self

    def _start(self, problem: Problem[Any], z: Array, w: Array | None) -> State:
        """The state at z. A cold start has no w."""
        return State(z, problem.at_origin(z) if w is None else w, self.start(problem, z))

    def _step(self, problem: Problem[Any], state: State, k: Array) -> State:
        """The state after step k, counted from 0. In an unrolled run, `state` has no w."""
        w = problem.affine(state.z) if state.w is None else state.w
        z, memory = self._at(k).step(problem, state.z, w, state.memory)
        z = problem.project(z.astype(w.dtype))
        return State(z, problem.affine(z), memory)

    def _slack(self, problem: Problem[Any], state: State) -> Vector:
        """The w of a state that has dropped it."""
        return problem.affine(state.z)

    def _limit(self, n: int) -> int:
        """The default limit on the number of steps."""
        return 10_000

    def _work(self, n: int, entries: int) -> float:
        """A rough count of the matrix entries that a step gets through."""
        return self._cost * entries * (4 if self._layout.startswith("natural") else 1)

    def _window(self, k: Array) -> Array | int:
        """The number of steps from step k to the next review."""
        return 32

    def _review(self, problem: Problem[Any], state: State, k: Array, error: Array) -> State:
        """Work too costly to do at every step."""
        return state

    def _finish(self, problem: Problem[Any], state: State) -> State | None:
        """A last candidate, which replaces the best iterate if it is better."""
        return None

    def _is_spent(self, state: State) -> Array | bool:
        """Whether the method has done all it can, so that rounding may be blamed for the rest."""
        return False

    def _ray(self, problem: Problem[Any], state: State) -> Array | None:
        """A direction that may prove the problem infeasible."""
        return None

    def _admits(self, problem: Problem[Any]) -> Array | bool:
        """Whether the parameters are valid, and the method can take this problem."""
        valid = True
        for name, value in self._parameters().items():
            for leaf in jax.tree.leaves(value):
                valid &= self._declared()[name].admits(leaf).all()
        return valid

    # Parameters.

    def __post_init__(self) -> None:
        for field in dataclasses.fields(cast(Any, self)):
            name, value = field.name, vars(self).get(field.name)
            if "parameter" in field.metadata and not (value is None and field.default is None):
                value = value if isinstance(value, Schedule) else as_value(value, name)
                if form_of(value) not in field.metadata["parameter"].forms:
                    refused = "follow a Schedule" if form_of(value) == "sweep" else "be an array"
                    raise ValueError(f"{name} cannot {refused}")
                vars(self)[name] = value
            elif isinstance(field.default, bool) and not isinstance(value, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {value!r}")
        self._require_domains()

    def _declared(self) -> dict[str, Declaration]:
        return _declarations(type(self))

    def _values(self) -> dict[str, Any]:
        """Each declared parameter, even if it is None."""
        return {name: vars(self)[name] for name in self._declared()}

    def _parameters(self) -> dict[str, Any]:
        return {name: value for name, value in self._values().items() if value is not None}

    def _with(self, values: dict[str, Any]) -> Self:
        """The method with these parameters, unchecked."""
        return self._replace(**values)

    def _checked(self) -> Self:
        """The method as its constructor would have made it."""
        return type(self)(**self._fields())

    def _require_domains(self) -> None:
        for name, value in self._parameters().items():
            declared = self._declared()[name]
            if isinstance(value, float) and declared.admits(value):
                continue
            for leaf in filter(is_readable, jax.tree.leaves(value)):
                leaf = np.asarray(leaf)
                require(declared.admits(leaf), leaf, f"{name} must be finite and {declared.domain}")

    def _require_fit(self, n: int, least_diagonal: tuple[float, int] | None) -> None:
        """Raise if the method cannot run on this matrix, as far as the host can tell."""
        self._require_domains()
        for field, value in self._parameters().items():
            if form_of(value) == "row" and np.shape(value) != (n,):
                raise ValueError(
                    f"{field} has shape {np.shape(value)}, but A has {n} rows: give a scalar, one "
                    "value for each row, or a Schedule. Per-row values do not carry over to "
                    'another size; to tune for any size, ask for "scalar" or "sweep" fields'
                )

    def _arranged(self, storage: Storage) -> Self:
        """The method with its per-row parameters in the storage's row order."""
        values = self._parameters().items()
        return self._with({n: storage.arrange(v) for n, v in values if form_of(v) == "row"})

    def _at(self, k: Array) -> Self:
        """The method with each schedule replaced by its value for step k."""
        values = _declarations(type(self)).keys() & vars(self).keys()
        schedules = {n: v for n in values if isinstance(v := vars(self)[n], Schedule)}
        return self._replace(**{name: value._at(k) for name, value in schedules.items()})

    # Tuning.

    def _tunable(self) -> dict[str, Form]:
        """The fields that `tune` takes if it is given none."""
        return dict.fromkeys(self._parameters(), "scalar")

    def _implied(self, name: str) -> Any:
        """The value that a parameter of None stands for."""
        return 0.0

    def _damped(self, damping: float) -> dict[str, float]:
        """Cautious values, for a start that diverges. The damping runs from 0.5 to 8."""
        scalars = {n: v for n, v in self._parameters().items() if form_of(v) == "scalar"}
        return {name: value / (1 + damping) for name, value in scalars.items()}

    def _sensitivity(self) -> float:
        """The change in a parameter that is large."""
        return 1.0

    def __eq__(self, other: object) -> bool:
        (mine, structure), (theirs, other_structure) = map(jax.tree.flatten, (self, other))
        return structure == other_structure and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))


class Direct(Method, internal=True):
    """A method whose steps factorise or pivot. Each is written once, for both executors."""

    _stationary: ClassVar[bool] = False

    @property
    def _layout(self) -> Layout:
        """`sparse` leaves the choice of a linear solver to the plan."""
        return "sparse"

    def _work(self, n: int, entries: int) -> float:
        return n * n * (4 + n / 50)

    def _window(self, k: Array) -> int:
        return 1

    def _is_spent(self, state: State) -> Array | bool:
        return True


@functools.cache
def _declarations(kind: Any) -> dict[str, Declaration]:
    fields = dataclasses.fields(kind)
    return {f.name: f.metadata["parameter"] for f in fields if "parameter" in f.metadata}
