"""Frozen dataclasses that are pytrees, and the test for traced values."""

import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.core
import numpy as np

STATIC = {"static": True}
"""Metadata of a field that is part of the tree's structure: changing it recompiles."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class PyTree:
    """Makes each subclass a frozen dataclass and a pytree.

    Unlike `jax.tree_util.register_dataclass`, unflattening skips `__init__`. Constructors can then
    validate their arguments while the same type still holds gradients or `in_axes`.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)
        static = tuple(f.name for f in fields if f.metadata.get("static"))
        dynamic = tuple(f.name for f in fields if f.name not in static)
        cls._names = tuple(f.name for f in fields)
        names = static + dynamic
        keys = tuple(map(jax.tree_util.GetAttrKey, dynamic))

        children_of, structure_of = _reader(dynamic), _reader(static)

        def flatten(tree: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            return children_of(tree), structure_of(tree)

        def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            tree = object.__new__(cls)
            vars(tree).update(zip(names, (*structure, *children), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._names}

    def _replace(self, **changes: Any) -> Self:
        """`dataclasses.replace` without the constructor's validation."""
        tree = object.__new__(type(self))
        vars(tree).update(self._fields(), **changes)
        return tree

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone: what was derived from them would not survive a change of precision."""
        return self._fields()

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._fields().items())
        return f"{type(self).__name__}({fields})"


def _reader(names: tuple[str, ...]) -> Callable[[Any], tuple[Any, ...]]:
    """For these attributes as a tuple. It must be quick: a small solve flattens twenty trees."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return (lambda tree: (getattr(tree, names[0]),)) if names else lambda tree: ()


def stack(trees: Iterable[Any]) -> Any:
    """One tree on the host, whose leaves have a leading axis over those trees."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that the host cannot read it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
