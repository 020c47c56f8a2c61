"""The modulus-based matrix splitting methods, and the one sweep that they share.

The symbols are those of D.-K. Li, L. Wang and Y.-Y. Liu, "A relaxation accelerated two-sweep
modulus-based matrix splitting iteration method for solving linear complementarity problems".
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import is_readable, require
from .._operators import Rule, Splitting
from .._pytree import STATIC
from .base import State
from .problem import INFINITE, Problem
from .sweep import Ordering, Parameter, Sweep


class Coefficients(NamedTuple):
    """The paper's parameters, with Ω₂ and Ω₃ as absolute diagonals."""

    theta: Any
    alpha: Any
    beta: Any
    omega1: Any
    omega2: Any
    omega3: Any


class Modulus(Sweep):
    """Iterates on x, where z − lower = Ω₁(|x| + x) and w = Ω₂(|x| − x)."""

    _lags: ClassVar[tuple[int, int]] = (1, 0)
    """How many sweeps old the |x| is that multiplies L, and the one that multiplies Ω₂ − M₂."""

    def _coefficients(self, diagonal: Any) -> Coefficients:
        given = self._parameters()
        alpha = given["alpha"]
        gamma = given.get("gamma", 1)
        omega2 = given.get("omega2", given.get("omega", 0.5 / alpha))
        return Coefficients(
            theta=given.get("theta", 1),
            alpha=alpha,
            beta=given.get("beta"),
            omega1=given.get("omega1", 1 / gamma),
            omega2=omega2 / gamma * diagonal,
            omega3=given.get("omega3", 0) * diagonal,
        )

    def _start(self, problem: Problem[Splitting], z: Array, w: Array | None) -> State:
        if w is None and problem.lower is None:
            x, w = z, problem.q
        else:
            w = jnp.asarray(problem.affine(z)) if w is None else w
            c = self._at(jnp.int32(0))._coefficients(problem.A.diagonal)
            x = ((z - problem.low) / c.omega1 - jnp.maximum(w, 0) / c.omega2) / 2
        q = problem.q if problem.lower is None else problem.affine(problem.lower)
        parts = problem.A.partition
        return State(parts(z), parts(w), (parts(x), parts(x), q))

    def _step(self, problem: Problem[Splitting], state: State, k: Array) -> State:
        """(Ω₃ + Ω₂ + M₁)x⁺ = (Ω₃ + N₁)y + (Ω₂ − M₂)|x| + N₂|x⁻| − q, with y = θx + (1 − θ)x⁻.

        Here AΩ₁ = D − L − U, M₁ = (D − βL)/α, N₁ = M₁ − AΩ₁, M₂ = D − U and N₂ = L. All that L
        multiplies is gathered into v = (β/α)x⁺ + (1 − β/α)y + |x⁻|, so that the sweep reads
        pivot·(x⁺ − y) = rhs + Lv: one product with U and one substitution.
        """
        A, (x, x_old, q) = problem.A, state.memory
        theta, alpha, beta, omega1, omega2, omega3 = self._at(k)._coefficients(A.diagonal)
        D, fresh = A.diagonal * omega1, vars(self).get("fresh")
        abs_L, abs_M = (abs(x_old if lag else x) for lag in self._lags)
        y = x + (theta - 1) * (x - x_old)
        pivot = omega3 + omega2 + D / alpha
        rhs = (omega2 - D) * abs_M - (omega2 + D) * y - q - A.upper(omega1 * (y + abs_M))

        # A's lower part is −LΩ₁⁻¹, so its substitutions give Ω₁v.
        ratio = 1 if beta is None else beta / alpha
        if fresh:  # |x⁺| takes the place of |x⁻|; ratio·x⁺ + |x⁺| is a leaky clip of (1 + ratio)x⁺.
            leak = None if beta is None else jnp.asarray((ratio - 1) / (ratio + 1))
            rhs = rhs if beta is None else rhs - A.lower(omega1 * (1 - ratio) * y)
            gain = omega1 * (1 + ratio) / pivot
            rule = Rule(gain * (rhs + pivot * y), -gain, low=jnp.zeros((), q.dtype), leak=leak)
            z, minus_Lv = A.substitute(rule)
            x_new = y + (rhs - minus_Lv) / pivot
            if beta is None and problem.lower is None:  # Then Ω₁v is z itself.
                return State(z, minus_Lv + A.diagonal * z + A.upper(z) + q, (x_new, x, q))
        elif beta is None:  # SOR, where v = x⁺ + |x⁻|.
            unit = 1 / omega1
            x_new = unit * A.solve_lower(unit * pivot, rhs + pivot * (y + abs_L)) - abs_L
        else:
            gain = omega1 * ratio / pivot
            _, minus_Lv = A.substitute(Rule(gain * rhs + omega1 * (y + abs_L), -gain))
            x_new = y + (rhs - minus_Lv) / pivot
        z = problem.low + omega1 * (abs(x_new) + x_new)
        return State(z, problem.affine(z), (x_new, x, q))

    def _require_fit(self, n: int, diagonal: np.ndarray | None, lower: Any, upper: Any) -> None:
        super()._require_fit(n, diagonal, lower, upper)
        name, advice = type(self).__name__, "(use PSOR, or name no method)"
        if upper is not None and is_readable(upper):
            require(upper >= INFINITE, upper, f"{name} cannot take an upper bound {advice}")
        if lower is not None and is_readable(lower):
            require(lower > -INFINITE, lower, f"{name} needs a finite lower bound {advice}")

    def _admits(self, problem: Problem[Splitting]) -> Array:
        has_lower, has_upper = problem.bounded
        return super()._admits(problem) & jnp.all(has_lower & ~has_upper)


class RATMMS(Modulus):
    """The relaxation accelerated two-sweep modulus-based matrix splitting method.

        (Ω₃ + Ω₂ + M₁)xᵏ⁺¹ = (Ω₃ + N₁)(θxᵏ + (1 − θ)xᵏ⁻¹) + (Ω₂ − M₂)|xᵏ| + N₂|xᵏ⁻¹| − q

    Each parameter is a scalar, one value for each row, or (but for `omega1`) a `Schedule`.

    Attributes:
        theta: The relaxation θ ≥ 0.
        omega3: Ω₃ ≥ 0, as a multiple of A's diagonal.
        alpha: α > 0 of the AOR splitting M₁ = (D − βL)/α.
        beta: β ≥ 0. None means α, which is SOR; (α, β) = (1, 0) is Jacobi.
        omega1: Ω₁ > 0, absolute.
        omega2: Ω₂ > 0, as a multiple of A's diagonal. None means 1/(2α).
        fresh: Use N₂|xᵏ⁺¹| in place of N₂|xᵏ⁻¹|. The paper's theorems do not cover this.
        ordering: The order of the rows, "natural" or "multicolour".
        safeguard: Keyword only. If the sweeps stall or diverge, go on with safe parameters.

    >>> A, q = jaxlcp.gallery.example1(30, mu=1.5)
    >>> method = jaxlcp.RATMMS(theta=1.7, omega3=0.5, omega1=0.8)
    >>> int(jaxlcp.solve(A, q, method, atol=1e-5).iterations)
    30
    """

    theta: Parameter = 1.0
    omega3: Parameter = 0.0
    alpha: Parameter = 1.0
    beta: Parameter | None = None
    omega1: Parameter = 1.0
    omega2: Parameter | None = None
    fresh: bool = dataclasses.field(default=False, metadata=STATIC)
    ordering: Ordering = dataclasses.field(default="natural", metadata=STATIC)


class _Unrelaxed(Modulus):
    alpha: Parameter = 1.0
    beta: Parameter | None = None
    omega1: Parameter = 1.0
    omega2: Parameter | None = None
    ordering: Ordering = dataclasses.field(default="natural", kw_only=True, metadata=STATIC)


class ATMMS(_Unrelaxed):
    """`RATMMS` with θ = 1 and Ω₃ = 0, and its other fields."""

    fresh: bool = dataclasses.field(default=False, metadata=STATIC)


class GTMMS(_Unrelaxed):
    """(Ω₂ + M₁)xᵏ⁺¹ = N₁xᵏ + (Ω₂ − AΩ₁)|xᵏ⁻¹| − q. The fields are as in `RATMMS`."""

    _lags: ClassVar[tuple[int, int]] = (1, 1)


class GMMS(_Unrelaxed):
    """(Ω₂ + M₁)xᵏ⁺¹ = N₁xᵏ + (Ω₂ − AΩ₁)|xᵏ| − q. The fields are as in `RATMMS`."""

    _lags: ClassVar[tuple[int, int]] = (0, 0)


class _Classical(Modulus):
    omega: Parameter | None = None
    gamma: Parameter = 1.0
    alpha: Parameter = 1.0
    beta: Parameter | None = None
    ordering: Ordering = dataclasses.field(default="natural", metadata=STATIC)

    _optional: ClassVar[tuple[str, ...]] = ("beta", "omega")


class TMMS(_Classical):
    """`GTMMS` with Ω₁ = I/γ and Ω₂ = Ω/γ; `omega` is Ω over A's diagonal, by default 1/(2α)."""

    _lags: ClassVar[tuple[int, int]] = (1, 1)


class MMS(_Classical):
    """`GMMS` with Ω₁ = I/γ and Ω₂ = Ω/γ; `omega` is Ω over A's diagonal, by default 1/(2α)."""

    _lags: ClassVar[tuple[int, int]] = (0, 0)
