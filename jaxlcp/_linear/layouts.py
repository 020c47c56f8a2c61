"""From an operator to the storage that a stage runs on."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._operators import (
    Coarsening,
    HostSplitting,
    Operator,
    SparseOperator,
    Splitting,
    Storage,
    shared_coarsening,
)
from .._support.arrays import cast, is_readable
from .compiled import BandSystem, DenseSystem, KrylovSystem
from .hierarchy import Hierarchy, coarse_levels
from .host import HostSystem

Layout = Literal[
    "plain",
    "natural",
    "multicolour",
    "dense",
    "band",
    "sparse",
    "natural levels",
    "multicolour levels",
]
"""`plain` has products and Krylov solves; `sparse` has the host's direct solvers."""


def compiled_storage(A: Operator, layout: Layout, dtype: np.dtype) -> tuple[Storage, Array]:
    """The matrix on the device, and the 1-norms of its rows in the layout's order."""
    return A._derive(_compiled, layout, dtype)


def host_storage(A: Operator, layout: Layout, bounded: np.ndarray) -> tuple[Storage, Any]:
    """Likewise in host memory, for a problem in which these rows have bounds."""
    if layout in ("sparse", "plain") and isinstance(A, SparseOperator):
        storage = HostSystem.sparse(A, bounded)
    else:  # A dense matrix has one storage here.
        storage = A._derive(_on_host, layout if isinstance(A, SparseOperator) else "dense")
    ones: Any = np.ones(A.shape[0])
    return storage, storage.magnitude(ones)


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
    return shared_coarsening(Coarsening(A._sparse()._on_host()))


def _compiled(A: Operator, layout: Layout, dtype: np.dtype) -> tuple[Storage, Array]:
    if layout.endswith("levels"):
        return _with_levels(A, layout.split()[0], dtype)
    if layout == "multicolour" and is_readable(A):
        A = A._sparse()
    readable = is_readable(A)  # Then NumPy fills a sparse storage sooner than XLA would compile.
    A = A._replace(
        values=cast(np.asarray(A.values) if readable and A.values.ndim == 1 else A.values, dtype)
    )
    if layout == "dense" or not isinstance(A, SparseOperator):
        return _from_array(A, layout)
    if layout in ("natural", "multicolour"):
        storage = A._splitting(layout == "multicolour")
    else:
        storage = A._filled(BandSystem.plan if layout == "band" else KrylovSystem.plan)
    if not readable:
        return storage, _row_norms(storage)
    scale: Any = abs(A._on_host()) @ np.ones(A.shape[0])
    with jax.ensure_compile_time_eval():
        return jax.device_put((storage, storage.arrange(scale.astype(dtype))))


def _with_levels(A: Operator, ordering: Any, dtype: np.dtype) -> tuple[Storage, Array]:
    coarsening = coarsening_of(A)
    A = A._sparse()
    fine, scale = compiled_storage(A, ordering, dtype)
    if (ordering, dtype) not in coarsening.held:
        order = A._pattern.colouring.order if ordering == "multicolour" else None
        with jax.ensure_compile_time_eval():
            coarsening.held[ordering, dtype] = coarse_levels(coarsening, order, dtype, host=False)
    assert isinstance(fine, Splitting)
    return Hierarchy.of(fine, coarsening.held[ordering, dtype]), scale


def _on_host(A: Operator, layout: Layout) -> Storage:
    if layout == "dense" or not isinstance(A, SparseOperator):
        return HostSystem.dense(A)
    colouring = A._pattern.colouring
    fine = HostSplitting.of(A._on_host(), colouring)
    if layout == "multicolour":
        return fine
    coarsening = A._coarsening or Coarsening(A._on_host())
    return Hierarchy.of(
        fine, coarse_levels(coarsening, colouring.order, np.dtype(float), host=True)
    )


# The barriers keep XLA from folding a closed-over matrix at compile time, which is slow.
@functools.partial(jax.jit, static_argnums=1)
def _from_array(A: Operator, layout: Layout) -> tuple[Storage, Array]:
    A = jax.lax.optimization_barrier(A)
    matrix, sweeps = A._array(), layout in ("natural", "multicolour")
    storage = A._splitting(layout == "multicolour") if sweeps else DenseSystem.of(matrix)
    return storage, storage.arrange(jnp.sum(jnp.abs(matrix), axis=1))


@jax.jit
def _row_norms(storage: Storage) -> Array:
    return storage.magnitude(jnp.ones_like(storage.diagonal))
