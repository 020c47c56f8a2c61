"""The product of SciPy's `LinearOperator`, which a program reaches through a callback."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._support.arrays import TRUE, Array, epsilon, namespace
from ..._support.callback import call_host
from ..._support.norms import norm
from .products import require_like

NEEDS_RMATVEC = "the derivative of a nonsymmetric LinearOperator needs rmatvec"

_WITNESSES = 3  # A false product would have to be nearly orthogonal to all of them.
_MARGIN = 30  # On the errors that the operator was seen to make, which vary with the vector.
_HARMLESS = 1e-9  # A relative error that even in float64 lies within a derivative's tolerance.


@dataclasses.dataclass(frozen=True)
class HostProduct:
    """An operator, or its transpose."""

    operator: LinearOperator
    transposed: bool = False

    def __call__(self, values: object, v: Array) -> Array:
        if namespace(v) is np:
            return self._on_host(v)
        # This is JAX's public way to give a linear map a transpose of one's own.
        return jax.lax.custom_linear_solve(lambda x: x, v, self._called, self.flipped()._called)

    def flipped(self) -> Self:
        return dataclasses.replace(self, transposed=not self.transposed)

    @functools.cached_property
    def has_rmatvec(self) -> bool:
        try:
            self.operator.rmatvec(np.zeros(self.operator.shape[0], self.operator.dtype))
        except NotImplementedError:
            return False
        return True

    def _called(self, _: object, v: Array) -> Array:
        return call_host(self._on_host, TRUE, jnp.zeros_like(v), (v,))

    def _on_host(self, v: Array) -> Array:
        if not self.transposed:
            return _applied(self.operator.matvec, v)
        if self.has_rmatvec:
            return _applied(self.operator.rmatvec, v)
        if v.dtype not in self._mirrors:
            self._mirrors[v.dtype] = _Mirror(self.operator, v.dtype)
        return self._mirrors[v.dtype](v)

    @functools.cached_property
    def _mirrors(self) -> dict[np.dtype, "_Mirror"]:
        return {}


class _Mirror:
    """Aᵀv without `rmatvec`. Av is a guess, and each one is checked: yᵀ(Aᵀv) = (Ay)ᵀv for any y."""

    def __init__(self, operator: LinearOperator, dtype: np.dtype) -> None:
        self.product = functools.partial(_applied, operator.matvec)
        ys = np.random.default_rng(0).standard_normal((_WITNESSES, operator.shape[0])).astype(dtype)
        self.ys = ys.astype(float)
        self.images = np.array([self.product(y) for y in ys], float)
        defect = norm(self.product(ys.sum(axis=0)) - self.images.sum(axis=0))
        noise = defect / max(norm(self.images.ravel()), np.finfo(float).tiny)
        self.tolerance = max(_MARGIN * max(noise, epsilon(ys)), _HARMLESS)

    def __call__(self, v: Array) -> Array:
        guess = self.product(v)
        sides = self.ys * guess, self.images * v
        size = sum(norm(terms.ravel()) for terms in sides)
        if norm((sides[0] - sides[1]).sum(axis=1)) > self.tolerance * size:
            raise TypeError(NEEDS_RMATVEC)
        return guess


def _applied(apply: Callable[[Array], Any], v: Array) -> Array:
    """The operator may change its argument, or return a buffer that it uses again."""
    try:
        result = np.array(apply(v.copy()))
    except ValueError as error:
        error.add_note(f"The LinearOperator's product has to return shape {v.shape}.")
        raise
    if result.dtype.kind == "f" and result.dtype.itemsize > v.dtype.itemsize:
        result = result.astype(v.dtype)
    require_like(result, len(v), v.dtype)
    return result
