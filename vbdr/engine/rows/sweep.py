"""One pass over rows in memory, a block at a time."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.programs import jit
from vbdr._base.pytree import assemble
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.rows.source import Summable
from vbdr.engine.state import Posterior, Prepared, Sums, Totals

_CACHED_NUMBERS, _LONGEST_CACHED = 3 * 2**19, 2**13
# Rows. Launches cost little by then, and one product's float32 sum would lose digits over more.
_LONGEST_BLOCK = 2**20


def block_sizes(model: Model, data: Data, restarts: int, numbers: int) -> tuple[int, int]:
    """Rows per block: for a CPU's cache, and for an accelerator with room for `numbers`."""
    cost = model.row_cost(data) * (1 + restarts) // 2
    least = max(512, least_block_size(model, data))
    size = lambda budget, most: max(least, min(most, 1 << (budget // cost).bit_length() >> 1))
    return size(_CACHED_NUMBERS, _LONGEST_CACHED), size(numbers, _LONGEST_BLOCK)


def least_block_size(model: Model, data: Data) -> int:
    """Each block adds up sums as large as the posterior, which its own rows should outweigh."""
    return 1 << (model.state_cost(data) // model.row_cost(data)).bit_length()


def with_weights(data: Data, weights: Array | np.ndarray) -> Data:
    return assemble(type(data), {**vars(data), "weights": weights})


def weights_of(data: Data) -> Float[Array, " N"]:
    return jnp.ones(data.num_rows, data.y.dtype) if data.weights is None else data.weights


def sum_blocks(function: Callable[[Block], Sums], data: Data, block_size: int) -> Sums:
    """Sum `function` over blocks. Memory is set by the block, in reverse mode too."""
    num_rows = data.num_rows
    num_blocks = -(-num_rows // block_size)
    if num_blocks == 1:
        return function(Block.of(data))
    size = min(block_size, -(-num_rows // (16 * num_blocks)) * 16)
    num_blocks = -(-num_rows // size)

    def block_sums(index: Array) -> Sums:
        # The last block slides back to fit, and its repeated rows lose their weight. Padding
        # would copy the data.
        first = jnp.minimum(index * size, num_rows - size)
        rows = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, size), data)
        block = Block.of(rows)
        if num_rows % size:
            fresh = jnp.arange(size) >= index * size - first
            block = dataclasses.replace(block, weights=block.weights * fresh)
        return function(block)

    def accumulate(carry: tuple[Sums, Sums], index: Array) -> tuple[tuple[Sums, Sums], None]:
        sums = jax.checkpoint(block_sums, prevent_cse=False)(index)
        return add_compensated(*carry, sums), None

    shapes = jax.eval_shape(block_sums := jax.jit(block_sums, inline=True), jnp.int32(0))
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    return lax.scan(accumulate, (zeros, zeros), jnp.arange(num_blocks, dtype=jnp.int32))[0][0]


def add_compensated(total: Sums, lost: Sums, term: Sums) -> tuple[Sums, Sums]:
    """Kahan's summation: over thousands of blocks, float32 rounding would hide the ELBO's gains."""
    term = jax.tree.map(jnp.subtract, term, lost)
    grown = jax.tree.map(jnp.add, total, term)
    return grown, jax.tree.map(lambda g, t, a: lax.stop_gradient(g - t - a), grown, total, term)


def block_totals(
    model: Model[Posterior, Sums, Prepared], prepared: Prepared, block: Block
) -> Totals[Sums]:
    return Totals(block.weights.sum(), model.statistics(prepared, block))


@jit()
def _prepared(model: Model[Posterior, Sums, Prepared], posterior: Posterior) -> Prepared:
    return model.prepare(posterior)


def measure(model: Model[Posterior, Sums], source: Summable, posterior: Posterior) -> Totals[Sums]:
    """One sweep: the model's sums at `posterior` over all rows of `source`."""
    return source.total(model, block_totals, _prepared(model, posterior))
