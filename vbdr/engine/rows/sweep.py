"""One pass over rows in memory, a block at a time."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from vbdr._base.programs import jit, size_of
from vbdr.block import Block, design_widths
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.rows.source import Source
from vbdr.engine.state import Posterior, Prepared, Sums, Totals, each_restart

_CACHED_NUMBERS, _LONGEST_CACHED = 3 * 2**19, 2**13
# Rows. Launches cost little by then, and one product's float32 sum would lose digits over more.
_LONGEST_BLOCK = 2**20
_FEW_BLOCKS = 32  # whose plain sum loses no digit that matters


def block_sizes(model: Model, data: Data, restarts: int, numbers: int) -> tuple[int, int]:
    """Rows per block: for a CPU's cache, and for an accelerator with room for `numbers`."""
    cost = model.row_cost(data) * (1 + restarts) // 2
    least = max(512, least_block_size(model, data))
    size = lambda budget, most: max(least, min(most, 1 << (budget // cost).bit_length() >> 1))
    return size(_CACHED_NUMBERS, _LONGEST_CACHED), size(numbers, _LONGEST_BLOCK)


def least_block_size(model: Model, data: Data) -> int:
    """Each block adds up sums as large as the posterior, which its own rows should outweigh."""
    return 1 << (model.state_cost(data) // model.row_cost(data)).bit_length()


def work(model: Model, data: Data) -> int:
    """About how many numbers one restart's step touches."""
    factorised = model.state_cost(data) * design_widths(data)[0] // 8
    return data.num_rows * model.row_cost(data) + factorised


def weights_of(data: Data) -> Float[Array, " N"]:
    return jnp.ones(data.num_rows, data.y.dtype) if data.weights is None else data.weights


def sum_blocks(
    function: Callable[[Block], Sums], data: Data, size: int, in_use: Array | None = None
) -> Sums:
    """Sum `function` over blocks. Memory is set by the block, in reverse mode too.

    With `in_use` it reads only so many whole blocks, and has no reverse mode.
    """
    num_rows = data.num_rows
    num_blocks = -(-num_rows // size)
    if in_use is None:
        if num_blocks == 1:
            return function(Block.of(data))
        size = min(size, -(-num_rows // (16 * num_blocks)) * 16)
        num_blocks = -(-num_rows // size)

    def block_sums(index: Array) -> Sums:
        # The last block slides back to fit, and its repeated rows lose their weight. Padding
        # would copy the data.
        first = jnp.minimum(index * size, num_rows - size) if num_rows % size else index * size
        cut = lambda a: lax.dynamic_slice_in_dim(a, first, size, allow_negative_indices=False)
        block = Block.of(jax.tree.map(cut, data))
        if num_rows % size:
            fresh = jnp.arange(size) >= index * size - first
            block = dataclasses.replace(block, weights=block.weights * fresh)
        return function(block)

    def accumulate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Kahan's sum: over thousands of blocks, float32 rounding would hide the ELBO's gains."""
        total, lost = carry
        term = ravel_pytree(jax.checkpoint(block_sums, prevent_cse=False)(index))[0]
        if num_blocks <= _FEW_BLOCKS:
            return total + term, lost
        term -= lost
        grown = total + term
        return grown, lax.stop_gradient(grown - total - term)

    # As one vector, the sums are added by one kernel.
    shapes = jax.eval_shape(block_sums := jax.jit(block_sums, inline=True), jnp.int32(0))
    zeros, unravel = ravel_pytree(jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))
    if in_use is not None:
        return unravel(lax.fori_loop(jnp.int32(0), in_use, accumulate, (zeros, zeros))[0])
    add = lambda carry, index: (accumulate(index, carry), None)
    return unravel(lax.scan(add, (zeros, zeros), jnp.arange(num_blocks, dtype=jnp.int32))[0][0])


def block_totals(
    model: Model[Posterior, Sums, Prepared], prepared: Prepared, block: Block
) -> Totals[Sums]:
    return Totals(block.weights.sum(), model.statistics(prepared, block))


def _stack_totals(model: Model, prepared: object, block: Block) -> Totals:
    return each_restart(lambda own: block_totals(model, own, block), True)(prepared)


@jit(1, work=size_of)
def prepared_for(stack: bool, model: Model, posterior: object) -> object:
    return each_restart(model.prepare, stack)(posterior)


def measure(
    model: Model[Posterior, Sums], source: Source, posterior: Posterior, stack: bool = False
) -> Totals[Sums]:
    """One sweep: the model's sums over all rows, at `posterior` or at each of a `stack`."""
    return totals_at(model, source, prepared_for(stack, model, posterior), stack)


def _first_pass(model: Model, prepared: object, block: Block) -> object:
    return model._first_pass(prepared, block)


def _stack_first_pass(model: Model, prepared: object, block: Block) -> object:
    return each_restart(lambda own: model._first_pass(own, block), True)(prepared)


def informed(model: Model, source: Source, prepared: object, stack: bool = False) -> object:
    """`prepared`, after any first pass that the model needs."""
    if not model._has_first_pass():
        return prepared
    sums = source.total(model, _stack_first_pass if stack else _first_pass, prepared)
    return model._after_first_pass(prepared, sums)


def totals_at(model: Model, source: Source, prepared: object, stack: bool) -> Totals:
    prepared = informed(model, source, prepared, stack)
    return source.total(model, _stack_totals if stack else block_totals, prepared)
