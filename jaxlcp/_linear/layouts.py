"""The ways to hold a matrix. Each builds its own storage from an operator, for either executor."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._constraints import Constraints, Friction
from .._operators import (
    Coarsening,
    Colouring,
    Contacts,
    HostSplitting,
    Operator,
    SparseOperator,
    Splitting,
    Storage,
    shared_coarsening,
)
from .._support.arrays import Array, cast, is_readable
from .._support.programs import jit
from .amg.hierarchy import Hierarchy, coarse_levels
from .host.systems import HostSystem
from .product import ProductStorage
from .system import Usage
from .xla.band import plan_band
from .xla.krylov import KrylovSystem
from .xla.systems import DenseSystem


class Stored(NamedTuple):
    """A storage, and the 1-norms of its rows in its own order.

    `weight` holds their reciprocals, where those are known beforehand to exist.
    """

    storage: Storage
    scale: Array
    weight: Array | None = None


@dataclasses.dataclass(frozen=True)
class Layout:
    @property
    def slowdown(self) -> int:
        """The time of a compiled pass over the entries, in plain products."""
        return 1

    def suits(self, A: Operator) -> bool:
        """Whether the operator offers what this is built from."""
        return A._has_entries

    def given(self, constraints: Constraints) -> "Layout":
        """What takes its place under these constraints."""
        return self

    def compiled(self, A: Operator, dtype: np.dtype) -> Stored:
        """The matrix on the device. A concrete operator keeps it."""
        return A._derive(type(self)._compiled, self, dtype)

    def on_host(self, A: Operator, usage: Usage) -> Stored:
        """The matrix for one solve, in float64 if it has entries."""
        raise NotImplementedError

    def _build(self, A: Operator, dtype: np.dtype) -> Stored:
        raise NotImplementedError

    @staticmethod
    def _compiled(A: Operator, layout: "Layout", dtype: np.dtype) -> Stored:
        return layout._build(A, dtype)


class ProductLayout(Layout):
    """For methods that only multiply. A stored matrix lends the storage that has least to build."""

    def suits(self, A: Operator) -> bool:
        return True

    def compiled(self, A: Operator, dtype: np.dtype) -> Stored:
        if A._has_entries:
            layout = KrylovLayout() if isinstance(A, SparseOperator) else DenseLayout()
            return layout.compiled(A, dtype)
        scale = A._row_norms()
        if not A._is_sharded and is_readable(A, scale):
            return A._derive(_products_on_device)
        return Stored(ProductStorage.of(A), scale)

    def transposable(self, A: Operator, dtype: np.dtype) -> Stored:
        """`compiled`, with a product that JAX can transpose."""
        stored = self.compiled(A, dtype)
        if A._has_entries:
            return stored
        return stored._replace(storage=ProductStorage.of(A._linearised()))

    def on_host(self, A: Operator, usage: Usage) -> Stored:
        if A._has_entries:
            layout = FactorisedLayout() if isinstance(A, SparseOperator) else DenseLayout()
            return layout.on_host(A, usage)
        storage = ProductStorage(jax.device_get(A._known_diagonal()), A._on_device())
        return Stored(storage, A._row_norms())


class FactorisedLayout(Layout):
    """A sparse matrix with the host's choice of linear solvers."""

    def on_host(self, A: Operator, usage: Usage) -> Stored:
        system = HostSystem.sparse(A._sparse(), usage)
        return Stored(system, system.scale)


class KrylovLayout(Layout):
    """A sparse matrix with compiled Krylov solves."""

    def _build(self, A: Operator, dtype: np.dtype) -> Stored:
        return _filled(A._sparse(), dtype, lambda A: A._filled(KrylovSystem.plan))


class BandLayout(Layout):
    """A sparse matrix with compiled factorisations of its band."""

    def _build(self, A: Operator, dtype: np.dtype) -> Stored:
        return _filled(A._sparse(), dtype, lambda A: A._filled(plan_band))


class DenseLayout(Layout):
    """All n² entries, with LU factors of their blocks."""

    def on_host(self, A: Operator, usage: Usage) -> Stored:
        system = HostSystem.dense(A)
        return Stored(system, system.scale)

    def _build(self, A: Operator, dtype: np.dtype) -> Stored:
        return _dense(A._cast(dtype))


@dataclasses.dataclass(frozen=True)
class SplitLayout(Layout):
    """The diagonal and the two triangles, for sweeps."""

    coloured: bool

    @property
    def slowdown(self) -> int:
        return 1 if self.coloured else 4

    def suits(self, A: Operator) -> bool:
        return A._has_splittings

    def given(self, constraints: Constraints) -> Layout:
        if isinstance(constraints, Friction):
            return ContactLayout(self.coloured, constraints.contacts)
        return self

    def on_host(self, A: Operator, usage: Usage) -> Stored:
        return A._sparse()._derive(_split_on_host, self.coloured)

    def _build(self, A: Operator, dtype: np.dtype) -> Stored:
        colours_on_host = self.coloured and A._has_entries and is_readable(A)
        if isinstance(A, SparseOperator) or colours_on_host:
            return _filled(A._sparse(), dtype, self.splitting)
        return _split(A._cast(dtype), self)

    def splitting(self, A: Operator) -> Storage:
        return A._splitting(self.coloured)


class TwoWayLayout(SplitLayout):
    """A splitting that can substitute backwards too, which takes twice as long to plan."""

    def splitting(self, A: Operator) -> Storage:
        return A._two_way_splitting(self.coloured)


@dataclasses.dataclass(frozen=True)
class ContactLayout(SplitLayout):
    """For sweeps that go by contacts."""

    contacts: Contacts

    def on_host(self, A: Operator, usage: Usage) -> Stored:
        return A._sparse()._derive(_contacts_on_host, self)

    def splitting(self, A: Operator) -> Storage:
        return A._contact_sweeps(self.contacts, self.coloured)


@dataclasses.dataclass(frozen=True)
class MultilevelLayout(Layout):
    """A splitting with coarse levels beneath it."""

    fine: SplitLayout

    @property
    def slowdown(self) -> int:
        return self.fine.slowdown

    def on_host(self, A: Operator, usage: Usage) -> Stored:
        return A._sparse()._derive(_levels_on_host, self.fine.coloured)

    def _build(self, A: Operator, dtype: np.dtype) -> Stored:
        coarsening = coarsening_of(A)
        A = A._sparse()
        key = self, dtype
        if key not in coarsening.held:
            order = A._pattern.colouring.order if self.fine.coloured else None
            with jax.ensure_compile_time_eval():
                coarsening.held[key] = coarse_levels(coarsening, order, dtype, host=False)
        fine = self.fine.compiled(A, dtype)
        assert isinstance(fine.storage, Splitting)
        return fine._replace(storage=Hierarchy.of(fine.storage, coarsening.held[key]))


def coarsening_of(A: Operator) -> Coarsening:
    if isinstance(A, SparseOperator) and A._coarsening is not None:
        return A._coarsening
    if not is_readable(A):
        raise TypeError(
            "the values of A are traced, but Multigrid builds its levels on the host: call "
            "op = jaxlcp.prepare(A, jaxlcp.Multigrid()) outside the transformation, and use op or "
            "op.with_values(...) inside it"
        )
    return A._derive(_coarsening)


def _coarsening(A: Operator) -> Coarsening:
    return shared_coarsening(Coarsening(A._sparse()._on_host(), A._sparse()._pattern))


def _products_on_device(A: Operator) -> Stored:
    with jax.core.eval_context():
        return jax.device_put(Stored(ProductStorage.of(A._on_device()), A._row_norms()))


def _filled(
    A: SparseOperator, dtype: np.dtype, fill: Callable[[SparseOperator], Storage]
) -> Stored:
    if not is_readable(A):
        storage = fill(A._cast(dtype)._sparse())
        return Stored(storage, _row_norms(storage))
    # NumPy fills a storage sooner than XLA would compile.
    A = A._replace(values=cast(np.asarray(A.values), dtype))
    storage = fill(A)
    scale = abs(A._on_host()) @ np.ones(A.shape[0])
    scale = storage.arrange(scale.astype(dtype))
    weight = 1 / scale if scale.min() >= np.finfo(dtype).tiny else None
    with jax.ensure_compile_time_eval():
        return jax.device_put(Stored(storage, scale, weight))


@jit
def _dense(A: Operator) -> Stored:
    matrix = jax.lax.optimization_barrier(A)._array()  # Or XLA folds a closed-over one, slowly.
    return Stored(DenseSystem.of(matrix), jnp.sum(jnp.abs(matrix), axis=1))


@functools.partial(jit, static_argnums=1)
def _split(A: Operator, layout: SplitLayout) -> Stored:
    A = jax.lax.optimization_barrier(A)
    splitting = layout.splitting(A)
    return Stored(splitting, splitting.arrange(A._row_norms()))


@jit
def _row_norms(storage: Storage) -> Array:
    return storage.magnitude(jnp.ones_like(storage.diagonal))


def _split_on_host(A: SparseOperator, coloured: bool) -> Stored:
    matrix = A._on_host()
    pattern = A._pattern
    colouring = pattern.colouring if coloured else Colouring.by_levels(pattern.graph)
    splitting = HostSplitting.of(matrix, colouring)
    return Stored(splitting, splitting.arrange(abs(matrix) @ np.ones(A.shape[0])))


def _contacts_on_host(A: SparseOperator, layout: ContactLayout) -> Stored:
    matrix = A._on_host()
    return Stored(layout.splitting(A._replace(values=matrix.data)), abs(matrix).sum(axis=1))


def _levels_on_host(A: SparseOperator, coloured: bool) -> Stored:
    fine, scale, _ = A._derive(_split_on_host, coloured)
    coarsening = A._coarsening or Coarsening(A._on_host(), A._pattern)
    assert isinstance(fine, HostSplitting) and fine.order is not None
    levels = coarse_levels(coarsening, np.asarray(fine.order[0]), np.dtype(float), host=True)
    return Stored(Hierarchy.of(fine, levels), scale)
