"""What the linear solves in XLA share, and the dense one."""

import functools
from typing import Self

import jax.numpy as jnp

from ..._operators import LU, Block, Pattern, dot, plan_block
from ..._support.arrays import Array
from ..._support.control import when
from ..system import Solver, System
from .gathered import solve_gathered


class Masked(System):
    """Keeps shapes fixed: rows are normalised, and those not free become rows of the identity."""

    def solver(self, free: Array, shift: Array, scale: Array) -> Solver:
        size = scale + shift
        weight = jnp.where(free, 1 / jnp.where(size > 0, size, 1), 0)
        solve = self.factor(weight, free.astype(weight.dtype), jnp.where(free, weight * shift, 1))
        return lambda b: jnp.where(free, solve(jnp.where(free, weight * b, 0)), 0)

    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        """A solver for diag(left)·A·diag(right) + diag(extra)."""
        raise NotImplementedError


class DenseSystem(Masked):
    matrix: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        return cls(jnp.diagonal(matrix), matrix)

    def matvec(self, v: Array) -> Array:
        return dot(self.matrix, v)

    def factor(self, left: Array, right: Array, extra: Array) -> Solver:
        return LU.of(left[:, None] * self.matrix * right[None, :] + jnp.diag(extra)).solve

    def for_one_solve(self, is_definite: Array) -> System:
        return _SingleUse(self.diagonal, self.matrix, is_definite)


class _SingleUse(DenseSystem):
    """Its solver keeps no factors, which is what lets their size vary within a program."""

    is_definite: Array

    def solver(self, free: Array, shift: Array, scale: Array) -> Solver:
        general = functools.partial(super().solver, free, shift, scale)

        def solve(b: Array) -> Array:
            x = when(~self.is_definite, lambda: general()(b), b)
            return when(self.is_definite, lambda: solve_gathered(self.matrix, free, shift, b), x)

        return solve


class SparseSystem(Masked):
    block: Block

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        return cls(*cls._products(pattern))

    @staticmethod
    def _products(pattern: Pattern) -> tuple[Array, Block]:
        """The fields that all sparse systems have."""
        entries = pattern.entries
        diagonal = entries.where(entries.rows == entries.columns).by_row(pattern.n)
        return diagonal, pattern.derive(plan_block)

    def matvec(self, v: Array) -> Array:
        return self.block @ v
