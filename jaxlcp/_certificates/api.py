"""`certify`."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._methods import PSOR, RATMMS, Modulus, Schedule, Sweep, parameters, require_fit
from .._operators import as_operator
from .._support.arrays import is_readable
from . import theorems
from .theorems import Split


@dataclasses.dataclass(frozen=True)
class Certificate:
    """What is proven about a matrix and a method. False means "not proven", never "diverges".

    Attributes:
        h_plus: A is an H₊ matrix, so each q has exactly one solution.
        jacobi_radius: An upper bound on ρ(D⁻¹|A − D|); infinite if the diagonal is not positive.
        certified: The method converges from any start, for every q.
        radius: An upper bound on lemma 4.1's ρ(L̃); None for a method that the lemma does not cover.
        theorem_4_1: That theorem's conditions hold.
        theta_bound: Its bound δ, with convergence for 0 < θ < δ; None if it covers no θ.
        theorem_4_2: That theorem's conditions hold.
        corollary: They hold with β = α.
        safe_method: Parameters that are proven to converge; None unless `h_plus`.
    """

    h_plus: bool
    jacobi_radius: float
    certified: bool = False
    radius: float | None = None
    theorem_4_1: bool = False
    theta_bound: float | None = None
    theorem_4_2: bool = False
    corollary: bool = False
    safe_method: Sweep | None = None


def certify(A: Any, method: Sweep | None = None) -> Certificate:
    """Check the sufficient conditions for convergence, on the safe side of rounding.

    The modulus methods are checked against the paper's lemma 4.1, except for the fresh sweep, which
    it does not cover. `PSOR` without momentum or extrapolation converges for
    ω < 2/(1 + `jacobi_radius`). Only a schedule's tail matters. With no method, the safe one is
    checked.

    >>> A, _ = jaxlcp.gallery.example1(30)
    >>> fast = jaxlcp.certify(A, jaxlcp.RATMMS(theta=1.7, omega3=0.5, omega1=0.8))
    >>> fast.h_plus, fast.certified, round(fast.radius, 2)
    (True, False, 1.73)
    """
    if method is not None and not isinstance(method, Sweep):
        raise TypeError(f"only sweeping methods have certificates, not {method!r}")
    operator = as_operator(A)
    if not operator._has_entries:
        raise TypeError("certify needs the entries of A, which this operator does not hold")
    if not is_readable(operator, method):
        raise TypeError("certify runs on the host, so it cannot take traced values")
    least = operator._least_diagonal()
    operator = operator._sparse()
    matrix = operator._on_host()
    diagonal = matrix.diagonal()
    if not np.all(diagonal > 0):
        return Certificate(h_plus=False, jacobi_radius=math.inf)
    safe = RATMMS(omega2=1.0)  # Theorem 4.2 (iii) covers it for every H₊ matrix.
    method = safe if method is None else method
    require_fit(method, len(diagonal), least)

    rho, v = theorems.jacobi_radius(Split.of(matrix))
    h_plus = rho <= 1  # The bound is strict: it is 1 only if the radius is proven to be less.
    known = Certificate(h_plus, rho, safe_method=safe if h_plus else None)
    tails = {k: x.tail for k, x in parameters.given(method).items() if isinstance(x, Schedule)}
    method = jax.tree.map(lambda x: np.asarray(x, float)[()], method._replace(**tails))
    if isinstance(method, PSOR):
        omega = float(np.max(vars(method)["omega"]))
        plain = not (np.any(vars(method)["momentum"]) or vars(method)["extrapolation"])
        within = omega <= 1 or omega * (1 + rho) < 2 - 1e-12
        return dataclasses.replace(known, certified=h_plus and plain and within)
    if not isinstance(method, Modulus) or vars(method).get("fresh"):
        return known
    if method._layout.coloured and len(diagonal):
        order = operator._pattern.colouring.order
        matrix = matrix[order][:, order]
        diagonal = diagonal[order]
        v = v[order]
        method = method._replace(
            **{k: x[order] for k, x in parameters.given(method).items() if x.ndim}
        )

    c = method._coefficients(diagonal)
    split = Split.of(matrix, c.omega1)
    radius = theorems.lemma_4_1(split, c)
    bounds = (theorems.theorem_4_1(split, c, x / c.omega1) for x in (v, np.ones_like(v)))
    bound = max((b for b in bounds if b is not None), default=None)
    first = bound is not None and bool(np.all((c.theta > 0) & ((c.theta <= 1) | (c.theta < bound))))
    second = h_plus and theorems.theorem_4_2(split, c, rho)
    return dataclasses.replace(
        known,
        certified=h_plus and (radius <= 1 or first or second),
        radius=radius,
        theorem_4_1=first,
        theta_bound=bound,
        theorem_4_2=second,
        corollary=second and (c.beta is None or bool(c.beta == c.alpha)),
    )
