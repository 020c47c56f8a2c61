"""Substitutions that run as a loop, and their derivative."""

import jax
import jax.numpy as jnp

from ..._support.arrays import Array
from ..._support.higher_order import solve_variation, variation
from ..storage import Rule, Splitting


class LoopSplitting(Splitting):
    """A splitting whose substitution is a loop over rows or levels.

    Reverse mode through such a loop would copy the whole vector at each step. The derivative is
    taken around it instead: one more substitution, run backwards for the transpose.
    """

    def forward(self, rule: Rule) -> Array:
        """The v with v = rule(Lv), where L is the strictly lower part."""
        raise NotImplementedError

    def backward(self, rule: Rule) -> Array:
        """The v with v = rule(Lᵀv), for a linear rule."""
        raise NotImplementedError

    def substitute(self, rule: Rule) -> tuple[Array, Array]:
        v = _substitute(self, rule)
        return v, self.lower(v)

    def solve_lower(self, pivot: Array, b: Array) -> Array:
        # Unlike that of a general rule, this derivative needs no product with L or Lᵀ.
        inverse = 1 / pivot
        return jax.lax.custom_linear_solve(
            lambda v: pivot * v + self.lower(v),
            b,
            solve=lambda _, b: self.forward(Rule(inverse * b, -inverse)),
            transpose_solve=lambda _, b: self.backward(Rule(inverse * b, -inverse)),
        )


@jax.custom_jvp
def _substitute(splitting: LoopSplitting, rule: Rule) -> Array:
    return splitting.forward(rule)


@_substitute.defjvp
def _substitute_jvp(
    primals: tuple[LoopSplitting, Rule], tangents: tuple[LoopSplitting, Rule]
) -> tuple[Array, Array]:
    # From v = rule(Lv): dv = b + gain·L dv, where b is the change in rule(Lv) at fixed v.
    splitting, rule = primals
    v = _substitute(*jax.lax.stop_gradient(primals))
    s = splitting.lower(v)
    value, gain = jax.jvp(rule, (s,), (jnp.ones_like(s),))

    def matvec(x: Array) -> Array:
        return x - gain * splitting.lower(x)

    def solve(b: Array) -> Array:
        return splitting.forward(Rule(b, gain))

    def transpose_solve(g: Array) -> Array:
        # y = g + Lᵀ(gain·y) is a backward substitution in u = gain·y.
        u = splitting.backward(Rule(gain * g, gain))
        return g + jax.linear_transpose(splitting.lower, s)(u)[0]

    v += solve_variation(matvec, variation(value), solve, transpose_solve)
    _, b = jax.jvp(lambda splitting, rule: rule(splitting.lower(v)), primals, tangents)
    return v, jax.lax.custom_linear_solve(
        matvec, b, lambda _, b: solve(b), lambda _, g: transpose_solve(g)
    )
