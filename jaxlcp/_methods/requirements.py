"""What a method needs of its parameters and of the matrix."""

import jax
import numpy as np

from .._constraints import ORTHANT, Constraints, Friction
from .._support.arrays import Array
from .._support.reductions import every
from . import parameters
from .base import Method
from .iteration import Relaxation


def require_fit(
    method: Method,
    n: int,
    least_diagonal: tuple[float, int] | None,
    constraints: Constraints = ORTHANT,
) -> None:
    """Raise if the method cannot run on this problem, as far as the host can tell."""
    if not isinstance(constraints, method._sets):
        sweeps = ", PSOR()" * isinstance(constraints, Friction)
        raise TypeError(
            f"{type(method).__name__} needs bounds on each entry, and cannot take "
            f"{constraints.words}; name no method{sweeps} or one of your own"
        )
    parameters.require_domains(method)
    for field, value in parameters.given(method).items():
        if (
            not isinstance(value, float)
            and parameters.form_of(value) == "row"
            and np.shape(value) != (n,)
        ):
            raise ValueError(
                f"{field} has shape {np.shape(value)}, but A has {n} rows: give a scalar, one "
                "value for each row, or a Schedule. Per-row values do not carry over to "
                'another size; to tune for any size, ask for "scalar" or "sweep" fields'
            )
    if isinstance(method, Relaxation) and least_diagonal and not least_diagonal[0] > 0:
        raise ValueError(
            f"{type(method).__name__} needs A's diagonal to be positive (with no method named, "
            "solve takes any diagonal); found {} at index {}".format(*least_diagonal)
        )


def fits(method: Method, diagonal: Array) -> Array | bool:
    """The same tests, for values that are traced."""
    valid = every(diagonal > 0) if isinstance(method, Relaxation) else True
    for name, value in parameters.given(method).items():
        for leaf in jax.tree.leaves(value):
            valid &= parameters.declared(method)[name].admits(leaf).all()
    return valid
