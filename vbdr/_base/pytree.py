"""The immutable base class of models, data, states and distributions."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the compiled program, not an array leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Pytree:
    """Each subclass becomes a frozen dataclass that JAX sees as a pytree.

    `__post_init__` runs when a user builds an object, but not when JAX rebuilds one: leaves
    may then be gradients, batches or placeholders that no check should refuse.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]
        names, keys = fixed + leaves, [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(node: Pytree) -> tuple[list, tuple]:
            field = node.__dict__.__getitem__
            return list(map(field, leaves)), tuple(map(field, fixed))

        def flatten_with_keys(node: Pytree) -> tuple[list, tuple]:
            children, options = flatten(node)
            return list(zip(keys, children, strict=True)), options

        def unflatten(options: tuple[Any, ...], children: Iterable[Any]) -> Pytree:
            return assemble(cls, zip(names, (*options, *children), strict=True))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _set(self, **values: object) -> None:
        """For `__post_init__` only: store the checked form of an argument."""
        self.__dict__.update(values)


def assemble(cls: type[T], values: Mapping[str, object] | Iterable[tuple[str, object]]) -> T:
    """Build an object from its fields, skipping its constructor's checks."""
    node = object.__new__(cls)
    node.__dict__.update(values)
    return node


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    pick = lambda a, b: a if a is b else jax.lax.select(condition, a, b)
    return jax.tree.map(pick, if_true, if_false)


def cast_floats(tree: T, dtype: np.dtype) -> T:
    """Put every floating leaf in `dtype`, so that the data alone decides the precision."""

    def cast(leaf: Array) -> Array:
        kind = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
        floating = jnp.issubdtype(kind, jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(cast, tree)


def float_type(tree: object) -> np.dtype:
    """The type to compute in: that of the first floating leaf, but at least float32."""
    types = (jnp.result_type(leaf) for leaf in jax.tree.leaves(tree))
    first = next(dtype for dtype in types if jnp.issubdtype(dtype, jnp.floating))
    return first if first.itemsize >= 4 else np.dtype(np.float32)


def widened(tree: T) -> T:
    """`tree` in `float_type`, so that it may be stored in half precision."""
    return cast_floats(tree, float_type(tree))
