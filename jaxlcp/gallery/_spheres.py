"""Spheres that fall into a bin, as a simulation that runs wholly inside `jit` and `scan`."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._operators.contacts import ContactOperator, contacts
from .._support.programs import jit
from .._support.pytree import PyTree
from ._discs import _GRAVITY, _MARGIN, _RECOVERY, _STEP
from ._field import _require_mass_ratio
from ._neighbours import candidates

_RADII = 0.4, 0.5
_SPACING = 1.1  # Of the grid that they start on. They are moved off it by up to half the room.
_SLOTS = 5  # For each sphere. A settled pile fills three or four.
_MOST = 40_000  # Beyond about this, the number of a pair needs more than 31 bits.
_EMPTY = np.iinfo(np.int32).max
_INWARDS = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])  # Floor and walls.


class _Contacts(NamedTuple):
    """For each slot: its bodies, its gap, and its normal and tangents as the rows of a frame."""

    bodies: jax.Array
    gaps: jax.Array
    frames: jax.Array


class Spheres(PyTree):
    """Spheres in a square bin, at one moment. A step of 1/60 s is a problem for their impulses.

    It is a pytree, so it can be the carry of a `scan`, and a stack of them can go through `vmap`.
    There are five slots for each sphere, and any contacts beyond those are missed.

    Attributes:
        centres: A (k, 3) array. The last axis points up, from the floor at 0.
        velocities: A (k, 6) array, with the angular ones last.
        radii, masses: One for each sphere.
        width: That of the bin.
        warm_start: The last step's impulses, in the slots of the next. A new contact has 0.

    >>> def step(spheres, _):
    ...     op, q = spheres.problem()
    ...     method, law = jaxlcp.PSOR(ordering="multicolour"), jaxlcp.Coulomb(0.5)
    ...     z = jaxlcp.unroll(op, q, method, 20, friction=law, z0=spheres.warm_start).z
    ...     return spheres.advanced(z), None
    >>> settled, _ = jax.lax.scan(step, jaxlcp.gallery.Spheres.dropped(2, 2), length=100)
    >>> bool(settled.overlaps.max() < 0.01)
    True
    """

    centres: jax.Array
    velocities: jax.Array
    radii: jax.Array
    masses: jax.Array
    width: jax.Array
    warm_start: jax.Array
    _pairs: jax.Array
    """In rising order, a number for each slot. The floor and walls count as five more spheres."""

    @classmethod
    def dropped(
        cls, side: int, layers: int, seed: int = 0, mass_ratio: float = 10.0, dtype: Any = "float32"
    ) -> Self:
        """side × side × layers spheres near a grid, with diameters from 0.8 to 1."""
        _require_mass_ratio(mass_ratio)
        if min(side, layers) < 1 or (count := side * side * layers) > _MOST:
            raise ValueError(f"there must be 1 to {_MOST:,} spheres, not {side}×{side}×{layers}")
        rng = np.random.default_rng(seed)
        radii = rng.uniform(*_RADII, count)
        off_grid = (_SPACING / 2 - radii)[:, None] * rng.uniform(-1, 1, (count, 3))
        centres = _SPACING * (np.argwhere(np.ones((side, side, layers))) + 0.5) + off_grid
        velocities = np.pad(rng.standard_normal((count, 3)), ((0, 0), (0, 3)))
        spheres = cls(
            centres=jnp.asarray(centres, dtype),
            velocities=jnp.asarray(velocities, dtype),
            radii=jnp.asarray(radii, dtype),
            masses=jnp.asarray(mass_ratio ** rng.random(count), dtype),
            width=jnp.asarray(_SPACING * side, dtype),
            warm_start=jnp.zeros(3 * _SLOTS * count, dtype),
            _pairs=jnp.full(_SLOTS * count, _EMPTY, jnp.int32),
        )
        return spheres._replace(_pairs=_near_pairs(spheres))

    def problem(self) -> tuple[ContactOperator, jax.Array]:
        """A and q of the next step, with three rows for each slot."""
        return _problem(self)

    def advanced(self, z: Any) -> "Spheres":
        """The spheres one step later, given these impulses."""
        return _advanced(self, jnp.asarray(z, self.centres.dtype))

    @property
    def overlaps(self) -> jax.Array:
        """For each sphere, how deep it is in any other, or in the bin."""
        return _overlaps(self)

    @property
    def _falling(self) -> jax.Array:
        """The velocities after a step with no contact."""
        return self.velocities.at[:, 2].add(-_GRAVITY * _STEP)

    def _gaps(self, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        """And the normals, which point to the first. The second may be the floor or a wall."""
        count = len(self.radii)
        is_wall = second >= count
        other = jnp.minimum(second, count - 1)
        inwards = jnp.asarray(_INWARDS, self.centres.dtype)[jnp.maximum(second - count, 0)]
        apart = jnp.where(is_wall[..., None], inwards, self.centres[first] - self.centres[other])
        distance = jnp.linalg.norm(apart, axis=-1)
        clearance = (inwards * self.centres[first] + self.width * (inwards < 0)).sum(axis=-1)
        gaps = jnp.where(is_wall, clearance, distance - self.radii[other]) - self.radii[first]
        return gaps, apart / distance[..., None]

    def _contacts(self) -> _Contacts:
        count = len(self.radii)
        is_empty = self._pairs == _EMPTY
        first, second = jnp.divmod(jnp.where(is_empty, count, self._pairs), count + len(_INWARDS))
        gaps, normals = self._gaps(first, second)
        bodies = jnp.stack([jnp.where(is_empty, -1, first), jnp.where(second < count, second, -1)])
        across = jax.nn.one_hot(jnp.argmin(abs(normals), axis=1), 3, dtype=normals.dtype)
        tangents = jnp.cross(normals, across)
        tangents /= jnp.linalg.norm(tangents, axis=1, keepdims=True)
        frames = jnp.stack([normals, tangents, jnp.cross(normals, tangents)], axis=1)
        return _Contacts(bodies.T, jnp.where(is_empty, 0, gaps), frames)


@jit
def _near_pairs(spheres: Spheres) -> jax.Array:
    count = len(spheres.radii)
    own = jnp.arange(count, dtype=jnp.int32)[:, None]
    others = candidates(spheres.centres, 2 * _RADII[1] + _MARGIN)
    walls = count + jnp.arange(len(_INWARDS), dtype=jnp.int32) + 0 * own
    others = jnp.concatenate([others, walls], axis=1)
    near = (others != own) & (spheres._gaps(own, others)[0] < _MARGIN)
    numbers = jnp.minimum(own, others) * (count + len(_INWARDS)) + jnp.maximum(own, others)
    found = jnp.flatnonzero(near, size=len(spheres._pairs), fill_value=near.size)
    return jnp.sort(jnp.take(numbers, found, fill_value=_EMPTY))


@jit
def _problem(spheres: Spheres) -> tuple[ContactOperator, jax.Array]:
    bodies, gaps, frames = spheres._contacts()
    turning = jnp.cross(frames, frames[:, :1])[:, None] * spheres.radii[bodies][..., None, None]
    J = jnp.concatenate([jnp.stack([frames, -frames], axis=1), turning], axis=-1)
    inertia = 0.4 * spheres.masses * spheres.radii**2
    op = contacts(
        J, bodies, jnp.repeat(1 / jnp.stack([spheres.masses, inertia], axis=1), 3, axis=1)
    )
    q = (op.values * spheres._falling[bodies][:, :, None]).sum(axis=(1, 3))
    return op, q.at[:, 0].add(jnp.where(gaps < 0, _RECOVERY * gaps, gaps) / _STEP).ravel()


@jit
def _advanced(spheres: Spheres, z: jax.Array) -> Spheres:
    velocities = spheres._falling + _problem(spheres)[0].velocity_change(z)
    moved = spheres._replace(centres=spheres.centres + _STEP * velocities[:, :3])
    moved = moved._replace(velocities=velocities, _pairs=_near_pairs(moved))
    # An impulse is handed on as a vector in space, since a contact's frame turns.
    impulses = (spheres._contacts().frames * z.reshape(-1, 3, 1)).sum(axis=1)
    earlier = jnp.searchsorted(spheres._pairs, moved._pairs)
    lasts = (spheres._pairs[earlier] == moved._pairs) & (moved._pairs != _EMPTY)
    warm_start = (moved._contacts().frames * impulses[earlier, None]).sum(axis=2)
    return moved._replace(warm_start=jnp.where(lasts[:, None], warm_start, 0).ravel())


@jit
def _overlaps(spheres: Spheres) -> jax.Array:
    bodies, gaps, _ = spheres._contacts()
    depths = jnp.where(bodies >= 0, -gaps[:, None], 0)
    return jnp.zeros_like(spheres.radii).at[bodies].max(depths)
