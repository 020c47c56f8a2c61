"""Matrices of different patterns and sizes, held so that one compiled program serves them all.

Each gets rows of the identity until all have the same number of rows of each colour. Their plans
then differ only in the shapes of their tables, which are padded with zeros. A member keeps its own
order of the rows, so a sweep on it is the sweep that it would get alone.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse

from .._support.arrays import frozen
from .._support.pytree import STATIC
from .analysis.colouring import Colouring
from .analysis.entries import ZERO, Entries, fill
from .analysis.pattern import Pattern
from .base import Operator
from .block import Block
from .contacts import ContactOperator
from .contacts.padding import with_empty_slots
from .matrices import SparseOperator
from .splittings.by_contacts import SparseContacts
from .splittings.levels import Levels, levels
from .splittings.sparse import LevelSplitting

T = TypeVar("T")


class _Plans:
    """The plans of all members, made alike when the first of them asks."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        self.patterns = patterns
        self._made: dict[Callable[..., Any], list[Any]] = {}

    def by(self, planner: Callable[[Pattern], T]) -> list[T]:
        if planner not in self._made:
            self._made[planner] = _alike([planner(pattern) for pattern in self.patterns])
        return self._made[planner]


class _Member(SparseOperator):
    _plans: _Plans = dataclasses.field(kw_only=True, metadata=STATIC)
    _index: int = dataclasses.field(kw_only=True, metadata=STATIC)

    def _filled(self, planner: Callable[[Pattern], T]) -> T:
        return fill(self._plans.by(planner)[self._index], self.values)


def padded_alike(members: Sequence[Operator], gaps: Sequence[range]) -> Sequence[Operator]:
    """Concrete operators of one shape, with rows of the identity in these gaps and at the end."""
    if scenes := [A for A in members if isinstance(A, ContactOperator)]:
        return with_empty_slots(scenes, gaps)
    return _coloured_alike([_with_rows(A._sparse(), g) for A, g in zip(members, gaps, strict=True)])


def _coloured_alike(matrices: Sequence[SparseOperator]) -> list[SparseOperator]:
    """Each concrete matrix as the leading block of one that is larger, by at least a row."""
    colourings = [A._pattern.colouring for A in matrices]
    counts = np.array(_zero_padded([colouring.sizes for colouring in colourings]))
    sizes = counts.max(axis=0)
    sizes[0] += 1  # Then no member is one component alone, which would be another program.

    values = []
    patterns = []
    for A, (_, position, own), count in zip(matrices, colourings, counts, strict=True):
        identity = scipy.sparse.eye_array(sizes.sum() - A.shape[0])
        matrix: Any = scipy.sparse.block_diag([A._on_host(), identity], format="csr")
        colours = np.repeat(np.arange(len(own)), own)[position]
        added = np.repeat(np.arange(len(sizes)), sizes - count)
        patterns.append(pattern := Pattern(matrix.indptr, matrix.indices))
        pattern.colouring = Colouring.grouping(np.r_[colours, added])
        values.append(frozen(matrix.data.astype(A.dtype)))
    plans = _Plans(patterns)
    return [_Member(values[i], patterns[i], _plans=plans, _index=i) for i in range(len(values))]


def _with_rows(A: SparseOperator, rows: range) -> SparseOperator:
    """A concrete matrix with rows and columns of the identity put in, which become these."""
    if not rows:
        return A
    n = A.shape[0]
    order = np.r_[: rows.start, n : n + len(rows), rows.start : n]
    blocks = A._on_host(), scipy.sparse.eye_array(len(rows))
    matrix: Any = scipy.sparse.block_diag(blocks, format="csr", dtype=A.dtype)
    return SparseOperator.of(matrix[order][:, order].sorted_indices())


def _alike(plans: Sequence[Any]) -> list[Any]:
    if isinstance(plans[0], SparseContacts):
        return SparseContacts.alike(plans)

    def is_leaf(node: object) -> bool:
        return isinstance(node, Block | LevelSplitting)

    def alike(nodes: Sequence[Any]) -> Sequence[Any]:
        if isinstance(nodes[0], Block):
            return _blocks(nodes)
        return _splittings(nodes) if isinstance(nodes[0], LevelSplitting) else nodes

    structure = jax.tree.structure(plans[0], is_leaf)
    nodes = zip(*(jax.tree.leaves(plan, is_leaf) for plan in plans), strict=True)
    return [jax.tree.unflatten(structure, own) for own in zip(*map(alike, nodes), strict=True)]


def _blocks(plans: Sequence[Block]) -> list[Block]:
    return Block.plan_alike([plan.entries for plan in plans], plans[0].height)


def _splittings(plans: Sequence[LevelSplitting]) -> list[LevelSplitting]:
    below = [plan.below for plan in plans]
    above = [plan.above for plan in plans]
    fields = {"below": _blocks(below), "above": _blocks(above), "below_plans": _plans_of(below)}
    if plans[0].above_plans is not None:
        fields["above_plans"] = _plans_of(above)
    return [plan._replace(**{k: v[i] for k, v in fields.items()}) for i, plan in enumerate(plans)]


def _plans_of(triangles: Sequence[Block]) -> list[tuple[Levels, Levels]]:
    """For each member, the substitutions with its triangle and with the transpose of that."""
    n = triangles[0].height
    entries = [triangle.entries for triangle in triangles]
    transposes = [own.transposed() for own in entries]
    return list(zip(_triangles(entries, n), _triangles(transposes, n), strict=True))


def _triangles(triangles: Sequence[Entries], n: int) -> list[Levels]:
    """A step of `Levels` may be longer than planned, and the last one may be repeated."""
    plans = [Levels.plan(entries, levels(entries, n)) for entries in map(Entries.sorted, triangles)]
    stride = max(plan.stride for plan in plans)
    steps = max(len(plan.starts) for plan in plans)
    width = max(len(plan.columns) for plan in plans)
    length = max(len(plan.rows) - plan.stride for plan in plans) + stride

    def padded(plan: Levels) -> Levels:
        more = (0, width - len(plan.columns)), (0, length - len(plan.rows))
        return Levels(
            stride=stride,
            starts=np.pad(plan.starts, (0, steps - len(plan.starts)), "edge"),
            rows=np.pad(plan.rows, more[1], constant_values=n),
            positions=plan.positions,
            columns=np.pad(plan.columns, more),
            values=jax.tree.map(lambda x: np.pad(x, more, constant_values=ZERO), plan.values),
        )

    return list(map(padded, plans))


def _zero_padded(vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
    longest = max(map(len, vectors))
    return [np.pad(v, (0, longest - len(v))) for v in vectors]
