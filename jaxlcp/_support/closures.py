"""A user's function as a jaxpr, with the arrays and numbers that it closed over as its values.

They can then be batched, differentiated and sharded, and are not compiled into a program.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, Self

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from .arrays import Array, frozen


@dataclasses.dataclass(frozen=True)
class Closure:
    """From values and a vector to a vector. Those that compare equal share programs."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    equations: Hashable

    @classmethod
    def of(cls, closed: ClosedJaxpr, arguments: Any) -> tuple[Self, tuple[Array, ...]]:
        """The closure and its values, from a trace with these `arguments` before the vector."""
        captured = (x if isinstance(x, jax.Array) else frozen(np.asarray(x)) for x in closed.consts)
        jaxpr, numbers = _without_numbers(closed.jaxpr)
        return cls(jaxpr, _equations(jaxpr)), (*numbers, *captured, *jax.tree.leaves(arguments))

    def __call__(self, values: Sequence[Array], v: Array) -> Array:
        captured = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, values[:captured], *values[captured:], v)[0]

    def is_batch(self, values: Sequence[Array]) -> bool:
        expected: tuple[Any, ...] = (*self.jaxpr.constvars, *self.jaxpr.invars)
        return any(x.ndim > var.aval.ndim for x, var in zip(values, expected, strict=False))


def _without_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Array]]:
    """The numbers that are written into its arithmetic become its first constants.

    A function that is defined anew for each time step then needs no new program.
    """
    numbers: dict[Var, Array] = {}

    def lifted(x: Any) -> Any:
        aval = x.aval
        if not (isinstance(x, Literal) and jnp.issubdtype(aval.dtype, jnp.floating)):
            return x
        variable = Var(jax.core.ShapedArray(aval.shape, aval.dtype))
        numbers[variable] = frozen(np.asarray(x.val, aval.dtype))
        return variable

    steps = [
        step.replace(invars=list(map(lifted, step.invars)))
        if step.primitive in (jax.lax.mul_p, jax.lax.div_p, jax.lax.add_p, jax.lax.sub_p)
        else step
        for step in jaxpr.eqns
    ]
    return jaxpr.replace(constvars=[*numbers, *jaxpr.constvars], eqns=steps), list(numbers.values())


def _equations(jaxpr: Jaxpr) -> Hashable:
    """Equal only for jaxprs that compute the same, such as two traces of one `lambda`."""
    numbers: dict[object, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, np.asarray(x.val).tobytes()
        return x.aval, numbers.setdefault(x, len(numbers))

    def atoms(*xs: Any) -> Hashable:
        return tuple(map(atom, xs))

    inputs = atoms(*jaxpr.constvars), atoms(*jaxpr.invars)
    steps = tuple(
        (step.primitive, tuple(step.params.items()), atoms(*step.invars, *step.outvars))
        for step in jaxpr.eqns
    )
    return inputs, steps, atoms(*jaxpr.outvars)
