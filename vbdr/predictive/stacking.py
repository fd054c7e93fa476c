"""Values that a distribution's rows share, after `vmap` has stacked several such distributions.

`vmap` gives every leaf of its result a new first axis. So a shared value may have leading axes of
its own, which are then the first axes of the batch. Their number is its *depth*.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")
Results = TypeVar("Results")


def over_stack(
    function: Callable[[Tree], Results], tree: Tree, depth: int, axis: int = 0
) -> Results:
    """`function` of each stacked `tree`. The results have the stack's axes from `axis` on."""
    for _ in range(depth):
        function = jax.vmap(function, out_axes=axis)
    return function(tree)


def over_stack_at(
    function: Callable[[Tree, Array], Array],
    tree: Tree,
    values: Array,
    depth: int,
    shape: tuple[int, ...],
) -> Array:
    """`function(tree, values)`, for values that broadcast against a batch and event of `shape`."""
    if depth:
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, shape))
        stack = values.shape[-len(shape) :][:depth]  # an axis of the stack may have length 1
        tree = jax.tree.map(lambda a: jnp.broadcast_to(a, stack + jnp.shape(a)[depth:]), tree)
    axis = values.ndim - len(shape)
    for _ in range(depth):
        function = jax.vmap(function, (0, axis), axis)
    return function(tree, values)


def sample_over_stack(
    sample: Callable[[tuple[int, ...], Tree, Array], Array],
    tree: Tree,
    key: Array,
    shape: tuple[int, ...],
    stack: tuple[int, ...],
) -> Array:
    """`sample(shape, tree, key)`, with a key of its own for each tree of the `stack`."""
    keys = jax.random.split(key, stack) if stack else key
    return over_stack(lambda own: sample(shape, *own), (tree, keys), len(stack), len(shape))


def for_each_row(tree: Tree, depth: int, batch_shape: tuple[int, ...]) -> Tree:
    """`tree` with a copy of each shared value for every row."""

    def spread(leaf: Array) -> Array:
        stack, own = jnp.shape(leaf)[:depth], jnp.shape(leaf)[depth:]
        aligned = jnp.reshape(leaf, stack + (1,) * (len(batch_shape) - depth) + own)
        return jnp.broadcast_to(aligned, batch_shape + own)

    return jax.tree.map(spread, tree)
