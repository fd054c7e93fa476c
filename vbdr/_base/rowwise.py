"""Row-by-row computation in bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from vbdr._base.platform import by_platform, working_numbers

_NUMBERS_PER_CHUNK = 2**20  # on a CPU

Rows = TypeVar("Rows")
Results = TypeVar("Results")


def map_rows(function: Callable[[Rows], Results], rows: Rows, cost_per_row: int) -> Results:
    """Apply `function` to chunks of `rows` (a pytree, rows first) and join the results."""
    if len(jax.tree.leaves(rows)[0]) * cost_per_row <= _NUMBERS_PER_CHUNK:
        return function(rows)
    within = lambda budget: functools.partial(_in_chunks, function, cost_per_row, budget)
    wide = working_numbers(rows, itemsize=4, traced=True)
    return by_platform(within(_NUMBERS_PER_CHUNK), within(wide), rows)


def _in_chunks(
    function: Callable[[Rows], Results], cost_per_row: int, budget: int, rows: Rows
) -> Results:
    num_rows = len(jax.tree.leaves(rows)[0])
    num_chunks = min(num_rows, -(-num_rows * cost_per_row // budget))
    if num_chunks <= 1:
        return function(rows)
    size = -(-num_rows // num_chunks)
    function = jax.jit(function, inline=True)

    def chunk(first: Array | int) -> Rows:
        return jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, size), rows)

    def fill(results: Results, first: Array | int) -> tuple[Results, None]:
        # Both slices clamp alike, so the last chunk overlaps the one before and nothing is padded.
        values = jax.checkpoint(lambda at: function(chunk(at)), prevent_cse=False)(first)
        write = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0)
        return jax.tree.map(write, results, values), None

    shapes = jax.eval_shape(lambda: function(chunk(0)))
    empty = jax.tree.map(lambda s: jnp.zeros((num_rows, *s.shape[1:]), s.dtype), shapes)
    return lax.scan(fill, empty, jnp.arange(0, num_rows, size))[0]


def map_broadcast(
    function: Callable[[Rows, Array], Array],
    rows: Rows,
    batch_shape: tuple[int, ...],
    values: Array,
    cost: int,
    event_axes: int = 0,
) -> Array:
    """`function(rows, values)` for values broadcast against a batch, without tiling the batch."""
    split = values.ndim - event_axes
    event, shape = values.shape[split:], jnp.broadcast_shapes(values.shape[:split], batch_shape)
    if math.prod(shape) == 0:
        return jnp.zeros(shape, values.dtype)
    rows = jax.tree.map(lambda field: field.reshape(-1, *field.shape[len(batch_shape) :]), rows)
    index = jnp.broadcast_to(jnp.arange(math.prod(batch_shape)).reshape(batch_shape), shape)
    values = jnp.broadcast_to(values, shape + event).reshape(-1, *event)
    if index.size == math.prod(batch_shape):
        return map_rows(lambda chunk: function(*chunk), (rows, values), cost).reshape(shape)
    look_up = lambda chunk: function(jax.tree.map(lambda field: field[chunk[0]], rows), chunk[1])
    return map_rows(look_up, (index.ravel(), values), cost).reshape(shape)
