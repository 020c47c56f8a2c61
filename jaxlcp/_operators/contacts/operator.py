"""The operator J M⁻¹ Jᵀ + diag(compliance)."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import (
    Array,
    cast,
    for_caller,
    frozen,
    namespace,
    precision,
    where,
    with_zero_row,
    working_dtype,
)
from ..._support.checks import as_real
from ..._support.programs import jit
from ..._support.pytree import STATIC, is_traced
from ..analysis.entries import gather
from ..base import Operator
from ..block_diagonal import Contacts
from ..matrices import SparseOperator
from ..storage import Splitting, Storage
from . import assembly
from .groups import Factors
from .products import paired, pushed, relative, through_masses
from .storages import FrictionGroups, RowGroups


class ContactOperator(Operator):
    """Made by `contacts`. Its `values` are J, with zeros on the world's side of a contact.

    Attributes:
        _bodies: With the number of bodies for the world.
        _compliance: One for each row. It is 1 in empty slots, which makes them rows of the
            identity, and NaN throughout if traced input was invalid.
    """

    _bodies: Array
    _inverse_mass: Array
    _compliance: Array
    _is_diagonal: bool = dataclasses.field(metadata=STATIC)

    _has_splittings: ClassVar[bool] = True
    _can_be_assembled: ClassVar[bool] = True

    def velocity_change(self, z: Any) -> jax.Array:
        """M⁻¹Jᵀz, the (b, k) change in the bodies' velocities that these impulses make."""
        z = as_real(z, "z")
        if z.shape != self.shape[:1]:
            raise ValueError(
                f"z must have shape {self.shape[:1]}, not {z.shape}; for a batch use jax.vmap"
            )
        dtype = working_dtype(*self._typed, z, traced=is_traced(self, z))
        with precision(dtype):
            change = _velocity_change(self._cast(dtype), cast(z, dtype))
        return for_caller(change, dtype)

    def with_values(self, values: Any) -> Self:
        """The same contacts with another J, which may be traced."""
        J = super().with_values(values).values
        is_body = self._bodies[..., None, None] < self._world
        return self._replace(values=frozen(where(is_body, J, 0)))

    @property
    def shape(self) -> tuple[int, int]:
        c, _, d, _ = self.values.shape[-4:]
        return c * d, c * d

    def __repr__(self) -> str:
        if not hasattr(self.values, "dtype"):  # The tree holds axes or shardings.
            return super().__repr__()
        held = f"{self.values.shape[-4]} slots on {self._world} bodies"
        return f"Operator(n={self.shape[0]}, {held}, {self.dtype})"

    @property
    def _world(self) -> int:
        return self._inverse_mass.shape[-2 if self._is_diagonal else -3]

    # Products

    def _velocities(self, z: Array) -> Array:
        c, _, d, k = self.values.shape
        masses = with_zero_row(self._inverse_mass)
        none = jnp.zeros((len(masses), k), z.dtype)
        impulses = pushed(none, self.values, self._bodies, z.reshape(c, d))
        return through_masses(masses, impulses, self._is_diagonal)

    def _matvec(self, v: Array) -> Array:
        rigid = relative(self.values, self._bodies, self._velocities(v))
        return rigid.ravel() + self._compliance.ravel() * v

    def _row_norms(self) -> Array:
        """Those of |J||M⁻¹||J|ᵀ, which bound the rounding of a product too."""
        return _row_norms(self)

    def _transpose(self) -> Self:
        masses = self._inverse_mass
        return self if self._is_diagonal else self._replace(_inverse_mass=masses.mT)

    @property
    def _entries(self) -> int:
        return 2 * int(np.prod(self.values.shape[-4:]))

    # What it offers beside them

    def _factors(self) -> Factors:
        """A body's contact with itself becomes one with the world."""
        xp = np if all(namespace(x) is np for x in jax.tree.leaves(self)) else jnp
        J, bodies, masses = map(xp.asarray, (self.values, self._bodies, self._inverse_mass))
        alone = bodies[:, :1] == bodies[:, 1:]
        merged = xp.stack([J[:, 0] + J[:, 1], xp.zeros_like(J[:, 1])], axis=1)
        J = xp.where(alone[..., None, None], merged, J)
        masses = gather(with_zero_row(masses), bodies)[:, :, None]
        return Factors(J, through_masses(masses, J, self._is_diagonal), bodies, self._compliance)

    def _known_diagonal(self) -> Array:
        J, response, _, compliance = self._factors()
        return (paired(J, response).sum(axis=1) + compliance).ravel()

    def _splitting(self, coloured: bool) -> Splitting:
        return RowGroups.of(self._factors(), self._world, coloured)

    def _contact_sweeps(self, contacts: Contacts, coloured: bool) -> Storage:
        return FrictionGroups.of(self._factors(), self._world, contacts, coloured)

    @property
    def _assembled_entries(self) -> float:
        return assembly.most_entries(self._derive(_factors_on_host))

    def _sparse(self) -> SparseOperator:
        return self._derive(_sparse)

    def _on_host(self) -> Any:
        return self._sparse()._on_host()

    def _array(self) -> Array:
        return assembly.as_dense(self._factors())

    # What is known of it

    @property
    def _is_declared_symmetric(self) -> bool:
        """It only picks the method. Blocks of masses are transposed all the same."""
        return True

    @property
    def _rows_of_a_contact(self) -> int:
        return self.values.shape[-2]

    def _empty_rows(self) -> Array:
        is_empty = (self._bodies == self._world).all(axis=-1)
        return is_empty.repeat(self._rows_of_a_contact, axis=-1)

    # Its precision and its batches

    @property
    def _typed(self) -> list[Array]:
        return [self.values, self._inverse_mass]

    def _cast(self, dtype: np.dtype) -> "ContactOperator":
        return self._derive(_cast, dtype) if _has_other_than(self, dtype) else self

    @property
    def _is_batch(self) -> bool:
        return self.values.ndim > 4


def _has_other_than(A: ContactOperator, dtype: np.dtype) -> bool:
    return any(x.dtype != dtype for x in (A.values, A._inverse_mass, A._compliance))


def _cast(A: ContactOperator, dtype: np.dtype) -> ContactOperator:
    names = "values", "_inverse_mass", "_compliance"
    return A._replace(**{name: frozen(cast(vars(A)[name], dtype)) for name in names})


def _factors_on_host(A: ContactOperator) -> Factors:
    return jax.device_get(A)._cast(np.dtype(float))._factors()


def _sparse(A: ContactOperator) -> SparseOperator:
    return SparseOperator.of(assembly.as_sparse(A._derive(_factors_on_host), A._world))


@jit
def _row_norms(A: ContactOperator) -> Array:
    return jax.tree.map(abs, A)._matvec(jnp.ones(A.shape[0], A.dtype))


@jit
def _velocity_change(A: ContactOperator, z: Array) -> Array:
    return A._velocities(z)[:-1]
