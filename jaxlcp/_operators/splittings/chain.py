"""Substitution with a single off-diagonal, in O(√n) sequential steps."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp

from ..._support.arrays import Array
from ..._support.pytree import STATIC, PyTree
from ..analysis.entries import Entries
from ..storage import Rule


class Chain(PyTree):
    """A strict triangle of a tridiagonal matrix, in which every row is its own level.

    Row i maps vᵢ₋₁ to vᵢ by a clipped affine map, and such maps are closed under composition. The
    rows are cut into √n pieces. One scan composes the maps of all pieces at once, a second carries
    v from piece to piece, and a third fills the pieces in.
    """

    upper: bool = dataclasses.field(metadata=STATIC)
    values: Array

    @classmethod
    def plan(cls, entries: Entries, n: int) -> Self:
        return cls(entries.is_upper, entries.by_row(n))

    def solve(self, rule: Rule) -> Array:
        rule = rule._replace(gain=rule.gain * self.values)
        return jnp.flip(_solve(rule.rows(jnp.flip))) if self.upper else _solve(rule)


def _solve(rule: Rule) -> Array:
    """The v with vᵢ = ruleᵢ(vᵢ₋₁)."""
    n = len(rule.offset)
    zero = jnp.zeros_like(rule.offset[0])
    if rule.leak is not None:  # Each composition would add a kink.
        return _recur(zero, _table(rule, n, 1).rows(jnp.ravel))

    side = math.isqrt(n - 1) + 1
    if not rule.is_linear:
        rule = rule._replace(
            low=zero - jnp.inf if rule.low is None else rule.low,
            high=zero + jnp.inf if rule.high is None else rule.high,
        )
    table = _table(rule, side, side)
    pieces, _ = jax.lax.scan(
        lambda done, row: (_compose(row, done), None),
        table.rows(lambda field: field[0]),
        table.rows(lambda field: field[1:]),
    )
    inputs = jnp.concatenate([zero[None], _recur(zero, pieces)[:-1]])
    return _recur(inputs, table).T.ravel()[:n]


def _table(rule: Rule, length: int, pieces: int) -> Rule:
    """The rule with each field as a (row within a piece, piece) table."""
    n = len(rule.offset)

    def cut(field: Array) -> Array:
        padded = jnp.pad(jnp.broadcast_to(field, n), (0, length * pieces - n))
        return padded.reshape(pieces, length).T

    return jax.tree.map(cut, rule)


def _recur(v: Array, rules: Rule) -> Array:
    def row(v: Array, rule: Rule) -> tuple[Array, Array]:
        v = rule(v)
        return v, v

    return jax.lax.scan(row, v, rules)[1]


def _compose(outer: Rule, inner: Rule) -> Rule:
    affine = Rule(outer.offset + outer.gain * inner.offset, outer.gain * inner.gain)
    if inner.low is None or inner.high is None:
        return affine
    # A monotone map takes the ends of the inner range to the ends of the composed range.
    a, b = (outer(jnp.where(outer.gain == 0, 0, end)) for end in (inner.low, inner.high))
    return affine._replace(low=jnp.minimum(a, b), high=jnp.maximum(a, b))
