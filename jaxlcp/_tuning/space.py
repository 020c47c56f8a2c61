"""The search space of a descent: the methods near a given one."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._methods import Method, Schedule, form_of, parameters
from .._support.arrays import Array, namespace
from .._support.pytree import PyTree
from . import priors

Offsets = dict[str, Any]

_LEAST = {"positive": 1e-3, "non-negative": 0.0, "real": -np.inf}
# A scalar moves all rows at once. Beside fields that are free, its unit is so small.
_SETTLED = 0.2


class Space(PyTree):
    """Each tuned field is its value in `origin` plus its unit times an offset.

    While they are `tied`, the rows or sweeps of a field all take one offset, as if it were a
    scalar. That is a flag and not another space, so one program serves both.

    Offsets are in JAX's widest float, whatever the problem's, because optax's line searches keep
    their own numbers in that.
    """

    origin: Method
    units: Mapping[str, Array]
    tied: Array

    @staticmethod
    def around(method: Method, names: Iterable[str], dtype: np.dtype, tied: bool) -> "Space":
        origin = jax.tree.map(lambda x: np.asarray(x, dtype), method)
        values = parameters.values(method)
        unit = np.asarray(priors.sensitivity(method), jnp.result_type(float))
        units = {
            name: unit if tied or form_of(values[name]) != "scalar" else _SETTLED * unit
            for name in names
        }
        return Space(origin, units, np.asarray(tied))

    @property
    def dtype(self) -> np.dtype:
        return next(iter(self.units.values())).dtype

    def zero(self) -> Offsets:
        values = {name: parameters.values(self.origin)[name] for name in self.units}
        return jax.tree.map(lambda x: np.zeros(x.shape, self.dtype), values)

    def method(self, offsets: Offsets) -> Method:
        def moved(name: str) -> Any:
            own = offsets[name]
            unit = self.units[name]
            common = own.tail if isinstance(own, Schedule) else own.ravel()[0]

            def leaf(x: Array, d: Array) -> Array:
                return x + (unit * namespace(d).where(self.tied, common, d)).astype(x.dtype)

            return jax.tree.map(leaf, parameters.values(self.origin)[name], own)

        return parameters.replaced(self.origin, {name: moved(name) for name in self.units})

    def project(self, offsets: Offsets) -> Offsets:
        """The nearest offsets for which every field lies in its domain."""

        def clip(name: str) -> Any:
            least = least_of(self.origin, name)
            unit = self.units[name]

            def leaf(x: Array, d: Array) -> Array:
                return jnp.maximum(d, (jnp.minimum(x, least) - x).astype(d.dtype) / unit)

            return jax.tree.map(leaf, parameters.values(self.origin)[name], offsets[name])

        return {name: clip(name) for name in self.units}


def least_of(method: Method, name: str) -> float:
    """The least value that tuning gives a field."""
    return _LEAST[parameters.declared(method)[name].domain]
