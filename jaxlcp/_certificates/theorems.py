"""The paper's sufficient conditions for the modulus methods, where AΩ₁ = D − L − U."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from .._methods.sweeps.modulus import Coefficients
from .m_matrix import radius, slack

_MARGIN = 1e-12  # By how much a strict inequality between scalars has to hold.


class Split(NamedTuple):
    """D, and the entrywise absolute values of L and U."""

    D: np.ndarray
    L: Any
    U: Any

    @classmethod
    def of(cls, A: Any, omega1: Any = 1.0) -> Self:
        B = abs(A) @ _diagonal(omega1, A.shape[0])
        return cls(B.diagonal(), scipy.sparse.tril(B, -1, "csr"), scipy.sparse.triu(B, 1, "csr"))


def jacobi_radius(split: Split) -> tuple[float, np.ndarray]:
    """ρ(D⁻¹|L + U|), which is below 1 just if a matrix with a positive diagonal is H₊."""
    return radius(split.D, 0 * split.L, split.L + split.U)


def lemma_4_1(split: Split, c: Coefficients) -> float:
    """ρ(L̃), for L̃ = (Ω₃ + Ω₂ + ⟨M₁⟩)⁻¹[(θ + |1 − θ|)|Ω₃ + N₁| + |Ω₂ − M₂| + |N₂|]."""
    D, L, U = split
    n = len(D)
    ratio = _ratio(c)
    # The two differences may cancel, so each gets an allowance for its own rounding.
    rounding = 4 * np.finfo(float).eps
    relaxed = np.abs(c.omega3 + D / c.alpha - D) + rounding * (c.omega3 + D / c.alpha + D)
    modulus = np.abs(c.omega2 - D) + rounding * (c.omega2 + D)
    N1 = _diagonal(relaxed, n) + L @ _diagonal(np.abs(1 - ratio), n) + U
    N = N1 @ _diagonal(c.theta + np.abs(1 - c.theta), n) + _diagonal(modulus, n) + U + L
    return radius(np.asarray(c.omega3 + c.omega2 + D / c.alpha), L @ _diagonal(ratio, n), N)[0]


def theorem_4_1(split: Split, c: Coefficients, v: np.ndarray) -> float | None:
    """The bound δ with convergence for 0 < θ < δ, for V = diag(v); None if no θ is covered.

    The theorem's two cases, Ω₂ ≥ D and Ω₂ < D, are taken row by row. In both, its condition on Ω₂
    says that margin = (min(Ω₂, D) − |L| − |U|)v is positive, and δ = 1 + min margin/((Ω₃ + |N₁|)v).
    """
    D, L, U = split
    ratio = _ratio(c)
    if np.any(c.alpha > 1) or np.any(ratio > 1):  # The splitting would not be H-compatible.
        return None
    safety = 1 + slack(L + U)
    margin = np.minimum(c.omega2, D) * v - safety * (L @ v + U @ v)
    if not np.all(margin > 0):
        return None
    weight = (c.omega3 + D / c.alpha - D) * v + L @ ((1 - ratio) * v) + U @ v
    with np.errstate(divide="ignore"):
        return 1 + float(np.min(margin / (safety * weight), initial=math.inf)) * (1 - _MARGIN)


def theorem_4_2(split: Split, c: Coefficients, rho: float) -> bool:
    """The AOR conditions, for scalar θ, α and β, given ρ ≥ ρ(D⁻¹|L + U|).

    The paper solves them for α, case by case; here they stand as they arise in its proof.
    """
    if any(np.ndim(x) for x in (c.theta, c.alpha, _ratio(c))) or not c.theta > 0:
        return False
    D = split.D
    alpha = c.alpha
    theta = max(c.theta, 1)
    coupling = 2 * theta * rho * alpha * max(1, _ratio(c)) + _MARGIN
    dominance = 1 - (2 * theta - 1) * abs(1 - alpha)
    excess = (theta - 1) * c.omega3
    if theta == 1 and np.all(c.omega2 >= D):
        return bool(coupling < alpha + dominance)
    return bool(coupling < dominance and np.all((c.omega2 >= D / 2 + excess) & (2 * excess <= D)))


def _ratio(c: Coefficients) -> Any:
    return 1.0 if c.beta is None else c.beta / c.alpha


def _diagonal(values: Any, n: int) -> Any:
    return scipy.sparse.diags_array(np.broadcast_to(values, n).astype(float), format="csr")
