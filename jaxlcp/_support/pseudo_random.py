"""Fixed vectors that no problem is likely to be orthogonal to."""

import functools
from typing import Any

import numpy as np

from .arrays import Array, frozen, namespace

_KEPT, _LONGEST_KEPT = 8, 2**20  # The host keeps those that test one operator, in up to 34 MB.


def pseudo_random(like: Array, seed: Array | int) -> Array:
    """Entries with random signs, and sizes from ½ to 1. Each device can form its own rows."""
    xp = namespace(like)
    if xp is np and len(like) <= _LONGEST_KEPT:
        return _kept(len(like), int(seed)).astype(like.dtype)
    return _hashed(xp, len(like), seed).astype(like.dtype)


@functools.lru_cache(_KEPT)
def _kept(n: int, seed: int) -> Array:
    return frozen(_hashed(np, n, seed))


def _hashed(xp: Any, n: int, seed: Array | int) -> Array:
    word = np.uint32
    bits = xp.arange(n, dtype=word) + xp.asarray(seed).astype(word) * word(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # The finaliser of MurmurHash3.
        bits = (bits ^ bits >> 16) * word(multiplier)
    sign_and_fraction, exponent = word(0x807FFFFF), word(0x3F000000)  # Of a float32 below 1.
    return ((bits ^ bits >> 16) & sign_and_fraction | exponent).view(np.float32)
