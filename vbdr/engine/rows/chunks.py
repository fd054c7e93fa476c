"""Rows on a CPU, cut into chunks of one shape.

One compiled sweep then serves any number of rows, and the chunks can go to several threads.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from vbdr._base.placement import aligned_zeros
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import bucket
from vbdr.engine.rows.sweep import least_block_size, with_weights
from vbdr.engine.state import Prepared, Sums

_BLOCKS = 16  # in a chunk, so that a call costs a few percent of its work
# Rows in a block. More would gain little, and a short table pays for a whole block.
_BLOCK, _COSTLY_BLOCK = 1024, 512
_COSTLY = 256  # numbers in a row, from which the shorter block fills a core's own cache


class Chunk(Rows):
    """Room for a fixed number of blocks, of which a sweep reads only the first `num_blocks`.

    That count is an array, and the price is that such a sweep has no reverse-mode gradient.
    """

    num_blocks: Int[Array, ""] | np.integer | int = _BLOCKS

    def total(
        self, model: Model, function: Callable[[Model, Prepared, Block], Sums], argument: Prepared
    ) -> Sums:
        size = self.block_size

        @functools.partial(jax.jit, inline=True)
        def block_sums(index: Array) -> Sums:
            take = lambda array: lax.dynamic_slice_in_dim(
                array, index * size, size, allow_negative_indices=False
            )
            return function(model, argument, Block.of(jax.tree.map(take, self.data)))

        shapes = jax.eval_shape(block_sums, jnp.int32(0))
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        add = lambda index, total: jax.tree.map(jnp.add, total, block_sums(index))
        return lax.fori_loop(jnp.int32(0), self.num_blocks, add, zeros)


def in_chunks(model: Model, data: Data, block_size: int | None) -> list[Chunk]:
    """`data` is in NumPy arrays, and full chunks share their memory."""
    if block_size is None:
        block_size = _COSTLY_BLOCK if model.row_cost(data) > _COSTLY else _BLOCK
        block_size = max(block_size, least_block_size(model, data))
    block_size = min(block_size, max(bucket(data.num_rows), _BLOCK))
    room = _BLOCKS * block_size
    ones = aligned_zeros((min(room, data.num_rows),), data.y.dtype)
    ones[:] = 1

    def chunk(first: int) -> Chunk:
        rows = jax.tree.map(lambda array: array[first : first + room], data)
        rows = rows if rows.weights is not None else with_weights(rows, ones[: rows.num_rows])
        filled = jax.tree.map(lambda array: _filled(array, room), rows)
        return Chunk(filled, block_size, num_blocks=np.int32(-(-rows.num_rows // block_size)))

    return jax.device_put([chunk(first) for first in range(0, data.num_rows, room)])


def _filled(array: np.ndarray, length: int) -> np.ndarray:
    if len(array) == length:
        return array
    whole = aligned_zeros((length, *array.shape[1:]), array.dtype)
    whole[: len(array)] = array
    return whole
