"""The Jacobian of F, from one product for each colour of columns."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._operators import (
    DenseOperator,
    Operator,
    Pattern,
    SparseOperator,
    Storage,
    column_colours,
    gather,
)
from .._support.arrays import FALSE, Array, cast, epsilon, namespace, ratio
from .._support.control import set_at
from .._support.programs import jit
from .._support.pseudo_random import pseudo_random
from .._support.pytree import STATIC, PyTree
from .._support.reductions import every, maximum
from .function import Function, compiled

_LANES = 64  # So many products are formed side by side. Each holds all that F computes on its way.
_LACKING = 1 / 3  # As a power of ε: a share of a row that cannot be put down to rounding.
_SPILL = 1000  # A row whose slopes cancel can be left with so many roundings of the largest row.


class Columns(PyTree):
    """Which columns share a product. With no `pattern`, each has its own.

    Attributes:
        places: Where each entry of the pattern is in the table of all products.
        diagonal: Which of those entries are on the diagonal.
    """

    colours: Array
    places: tuple[Array, Array] | None
    diagonal: Array | None
    count: int = dataclasses.field(metadata=STATIC)
    pattern: Pattern | None = dataclasses.field(metadata=STATIC)

    @classmethod
    def dense(cls, n: int) -> Self:
        return cls(np.arange(n, dtype=np.int32), None, None, n, None)

    @classmethod
    def sparse(cls, given: Pattern) -> Self:
        """The diagonal is added to the pattern, since a proximal step needs it."""
        ones = given.matrix(np.ones(len(given.indices)))
        pattern = SparseOperator.of(ones + scipy.sparse.eye_array(given.n, format="csr"))._pattern
        colours = column_colours(pattern.transpose[0].matrix(np.ones(len(pattern.indices))))
        rows, columns, _ = pattern.entries
        diagonal = np.flatnonzero(rows == columns).astype(np.int32)
        return cls(colours, (colours[columns], rows), diagonal, int(colours.max()) + 1, pattern)

    def operator(self, values: Array) -> Operator:
        if self.pattern is None:
            return DenseOperator(values)
        return SparseOperator(values, self.pattern)

    def of_entries(self, v: Array) -> Array:
        """For each entry of the matrix, the entry of v for its column."""
        return v[None] if self.pattern is None else gather(v, self.pattern.indices)


class Jacobian(Storage):
    """Its products are NumPy's for a vector on the host, and otherwise JAX's."""

    values: Array
    columns: Columns

    @classmethod
    def of(cls, values: Array, columns: Columns) -> Self:
        diagonal = values.diagonal() if columns.diagonal is None else values[columns.diagonal]
        return cls(diagonal, values, columns)

    @property
    def operator(self) -> Operator:
        return self.columns.operator(self.values)

    def matvec(self, v: Any) -> Array:
        return _product(self.operator, v)

    def magnitude(self, v: Array) -> Array:
        return _product(self.columns.operator(abs(self.values)), v)

    def transposed_magnitude(self, v: Array) -> Array:
        return _product(self.columns.operator(abs(self.values))._transpose(), v)

    def plus_diagonal(self, d: Array) -> Operator:
        at = self.columns.diagonal
        index = np.diag_indices(len(d)) if at is None else at
        return self.columns.operator(set_at(self.values, index, self.diagonal + d))


def _product(A: Operator, v: Array) -> Array:
    return cast(A._on_host() @ v, v.dtype) if namespace(v) is np else A._matvec(v)


class Slopes(NamedTuple):
    """The Jacobian, with 0 for any entry that is not `finite`.

    `missed` is what a pattern has left out of each row, as a share of what it holds. `missed_much`
    does not count what may be the rounding of other rows.
    """

    J: Jacobian
    finite: Array
    missed: Array
    missed_much: Array

    @classmethod
    def blank(cls, columns: Columns, z: Array) -> Self:
        xp = namespace(z)
        shape = (len(z), len(z)) if columns.pattern is None else len(columns.pattern.indices)
        zero = xp.zeros_like(z)
        return cls(Jacobian.of(xp.zeros(shape, z.dtype), columns), FALSE, zero, zero)

    def lacks_entries(self) -> Array:
        """Whether the pattern surely does. The host can say where, and raises."""
        lacking = self.finite & (self.missed_much > epsilon(self.missed) ** _LACKING)
        if namespace(lacking) is np and lacking.any():
            raise ValueError(
                f"sparsity lacks entries: row {lacking.argmax()} of F depends on an entry of z "
                "that the pattern does not give it"
            )
        return maximum(lacking)


def slopes(F: Function, columns: Columns, z: Array) -> Slopes:
    """Two more products test a pattern: with entries of one size, and of the sizes of z."""
    xp = namespace(z)
    probes = () if columns.pattern is None else (pseudo_random(z, 0), pseudo_random(z, 1) * z)
    values, responses = compiled(_products, F, columns, probes, z)
    finite = xp.isfinite(values)
    J = Jacobian.of(xp.where(finite, values, 0), columns)
    missed = much = xp.zeros_like(z)
    for v, response in zip(probes, responses, strict=True):
        defect = xp.where(xp.isfinite(response), abs(response - J.matvec(v)), 0)
        terms = J.magnitude(abs(v)) + defect
        spill = _SPILL * epsilon(z) * maximum(terms)
        missed = xp.maximum(missed, ratio(defect, terms))
        much = xp.maximum(much, ratio(defect - spill, terms))
    return Slopes(J, every(finite), missed, much)


@jit
def _products(
    F: Function, columns: Columns, probes: tuple[Array, ...], z: Array
) -> tuple[Array, Array]:
    """The entries of the Jacobian, and its true products with the `probes`."""
    count = columns.count
    total = count + len(probes)
    trips = math.ceil(total / _LANES)
    lanes = jnp.arange(trips * math.ceil(total / trips), dtype=np.int32).reshape(trips, -1)

    def product(lane: Array) -> Array:
        seed = (columns.colours == lane).astype(z.dtype)
        for k, probe in enumerate(probes):
            seed = jnp.where(lane == count + k, probe, seed)
        return jax.jvp(F.traced, (z,), (seed,))[1]

    table = jax.lax.map(jax.vmap(product), lanes).reshape(-1, len(z))
    return table[:count].T if columns.places is None else table[columns.places], table[count:total]
