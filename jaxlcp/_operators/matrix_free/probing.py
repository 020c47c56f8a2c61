"""What a few products with fixed, pseudo-random vectors tell about a matrix."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, Map, epsilon, is_staging, namespace, power_of_two
from ..._support.control import select, when, while_loop
from ..._support.programs import jit
from ..._support.pseudo_random import pseudo_random
from ..._support.pytree import is_traced
from ..._support.reductions import maxima
from ..._support.stopwatch import Stopwatch
from ..analysis.symmetry import seems_symmetric

if TYPE_CHECKING:
    from .operator import MatrixFree

_RANDOM = 4  # With so many vectors, about one row in a million seems ten times smaller than it is.
_PRODUCTS = _RANDOM + 4  # Also a constant vector, the sum of all, and two for symmetry.
_PEAK_TO_NORM = 1.5  # From the largest of those responses to about the 1-norm of a stencil's row.
_NONLINEAR = 1 / 3  # As a power of ε. It leaves room for a product that holds an iterative solve.
_SPILL = 1000  # A transform can leave so many roundings of the largest row in any other.


class Findings(NamedTuple):
    """`scale` estimates the 1-norms of the rows. `seconds` is for one product, if it was timed."""

    scale: Array
    finite: Array
    linear: Array
    symmetric: Array
    seconds: float = 0.0


def examine(A: "MatrixFree") -> Findings:
    """At once if that can be done, and then a fault raises. Otherwise it makes `scale` infinite.

    A program for several devices examines A itself, so that it need not hold `scale` as a constant.
    """
    A = A._without_guesses()  # Forward mode must not fail for a transpose that it never applies.
    if A._is_on_host or not (is_traced(A) or (jax.device_count() > 1 and is_staging())):
        return A._derive(_examine_now)
    found = _compiled(jax.lax.stop_gradient(A))
    sound = found.finite & found.linear & (found.symmetric | (not A._symmetric))
    return found._replace(scale=jnp.where(sound, found.scale, jnp.inf))


def _examine_now(A: "MatrixFree") -> Findings:
    with jax.core.eval_context(), np.errstate(all="ignore"):
        found = _on_host(A) if A._suits_host else _on_devices(A)
    if not found.finite:
        raise ValueError(
            "the product gave NaN or infinity; it must be linear in v, and its values finite"
        )
    if not found.linear:
        raise ValueError(
            "the product is not linear in v: A(x + y) differs from Ax + Ay by more than rounding. "
            "A constant term, such as a load or boundary values, belongs in q"
        )
    if A._symmetric and not found.symmetric:
        raise ValueError(
            "the operator was declared symmetric, but xᵀAy differs from yᵀAx by more than "
            "rounding; pass symmetric=False"
        )
    return found


def _on_host(A: "MatrixFree") -> Findings:
    times = []

    def timed(v: Array) -> Array:
        clock = Stopwatch()
        result = A._matvec(v)
        times.append(clock.elapsed)
        return result

    return _findings(timed, np.zeros(A._n, A.dtype))._replace(seconds=min(times))


def _on_devices(A: "MatrixFree") -> Findings:
    program = _compiled.lower(A).compile()
    clock = Stopwatch()
    return jax.block_until_ready(program(A))._replace(seconds=clock.elapsed / _PRODUCTS)


@jit
def _compiled(A: "MatrixFree") -> Findings:
    def spread(v: Array) -> Array:
        return v if A._sharding is None else jax.lax.with_sharding_constraint(v, A._sharding)

    return _findings(lambda v: spread(A._matvec(spread(v))), jnp.zeros(A._n, A.dtype))


def _findings(product: Map, zeros: Array) -> Findings:
    scale, defect = _responses(product, zeros)
    eps = epsilon(scale)
    (largest,) = maxima(scale)
    (nonlinear,) = maxima(~(abs(defect) <= eps**_NONLINEAR * scale + _SPILL * eps * largest))
    return Findings(scale, largest < np.inf, ~nonlinear, seems_symmetric(product, scale))


def _responses(product: Map, zeros: Array) -> tuple[Array, Array]:
    """Each row's largest response to the vectors xₖ, and ΣAxₖ − A(Σxₖ).

    The first is constant, and gives the exact 1-norm of a row of one sign. The second is applied
    very small and the sum very large, which brings out a constant term, a power or a clip.
    """
    xp = namespace(zeros)
    last = _RANDOM + 1
    stretch = power_of_two(xp.asarray(epsilon(zeros) ** -0.5, zeros.dtype))

    def respond(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, total, scale, defect = carry
        x = when(k % last > 0, lambda: pseudo_random(zeros, k), select(k == 0, zeros + 1, -total))
        size = select(k == 1, 1 / stretch, select(k == last, stretch, 1))
        y = product(size * x) / size
        larger = xp.maximum(scale, select(k == 0, 1, _PEAK_TO_NORM) * abs(y))
        return k + 1, total + x, select(k == last, scale, larger), defect + y

    start = xp.int32(0), zeros, zeros, zeros
    _, _, scale, defect = while_loop(lambda carry: carry[0] <= last, respond, start)
    return scale, defect
