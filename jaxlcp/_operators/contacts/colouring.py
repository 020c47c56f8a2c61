"""Colours for contacts, found in the program, in a fixed number of passes over the slots.

The colours are all of one size, so that no slot is wasted. In each pass the contacts bid for their
bodies, and those that win both of theirs share no body. They get the next colour. Slots that move
nothing fill it up, and once those have run out, contacts that have lost. So a colour may hold
several contacts of one body, which `groups.py` allows for.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array

COLOURS = 12
"""So many equal spheres can touch another. Each colour more is another step in every sweep."""

_ROUNDS = 3  # Of bids for one colour. After these, few contacts are left with both bodies free.
_GOLDEN = 0x9E3779B9  # Its multiples are distinct, and far apart for slots that are close.
_TAKEN = np.uint32(2**32 - 1)


def coloured(bodies: Array, world: int) -> Array:
    """A table with the slots of each colour. It is padded with the number of slots.

    `bodies` is (slots, 2), with the number `world` for any that does not move.
    """
    slots = len(bodies)
    colours = min(COLOURS, slots)
    width = -(-slots // colours)
    places = colours * width
    sides = jnp.pad(bodies.T, ((0, 0), (0, places - slots)), constant_values=world)
    idle = jnp.minimum(*sides) == world

    def next_colour(place: Array, first: Array) -> tuple[Array, None]:
        left = place < 0
        won = _winners(sides, world, left & ~idle)
        queues = jnp.stack([won, left & idle, left & ~idle & ~won])
        turns = jnp.cumsum(queues, dtype=jnp.int32).reshape(queues.shape) - 1
        turn = jnp.select(list(queues), list(turns), width)
        return jnp.where(turn < width, first + turn, place), None

    numbers = jnp.arange(places, dtype=jnp.int32)
    place = jax.lax.scan(next_colour, jnp.full_like(numbers, -1), numbers[::width])[0]
    return numbers.at[place].set(jnp.minimum(numbers, slots)).reshape(colours, width)


def _winners(sides: Array, world: int, bidding: Array) -> Array:
    """Some of the contacts that are bidding, of which no two share a body."""
    own = jnp.arange(1, len(bidding) + 1, dtype=jnp.uint32) * np.uint32(_GOLDEN)

    def bid(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        won, bidding = carry
        bids = jnp.where(won, _TAKEN, jnp.where(bidding, own, 0))
        highest = jnp.zeros(world + 1, jnp.uint32).at[sides].max(jnp.where(sides < world, bids, 0))
        to_beat = jnp.maximum(*highest[sides])
        return won | bidding & (to_beat == own), bidding & (to_beat != _TAKEN)

    return jax.lax.fori_loop(0, _ROUNDS, bid, (jnp.zeros_like(bidding), bidding))[0]
