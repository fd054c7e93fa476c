"""Row-by-row computation in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_NUMBERS_PER_CHUNK = 2**20


def map_rows(function: Callable[[Any], Any], rows: Any, cost_per_row: int) -> Any:
    """Apply `function` to chunks of `rows` (a pytree, rows first) and join the results."""
    num_rows = len(jax.tree.leaves(rows)[0])
    budget = _NUMBERS_PER_CHUNK * (1 if jax.default_backend() == "cpu" else 64)
    num_chunks = min(num_rows, -(-num_rows * cost_per_row // budget))
    if num_chunks <= 1:
        return function(rows)
    size = -(-num_rows // num_chunks)
    function = jax.jit(function, inline=True)

    def chunk(first: Any) -> Any:
        return jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, size), rows)

    def fill(results: Any, first: jax.Array) -> tuple[Any, None]:
        # Both slices clamp alike, so the last chunk overlaps the one before and nothing is padded.
        values = jax.checkpoint(lambda at: function(chunk(at)), prevent_cse=False)(first)
        write = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0)
        return jax.tree.map(write, results, values), None

    shapes = jax.eval_shape(lambda: function(chunk(0)))
    empty = jax.tree.map(lambda s: jnp.zeros((num_rows, *s.shape[1:]), s.dtype), shapes)
    return lax.scan(fill, empty, jnp.arange(0, num_rows, size))[0]
