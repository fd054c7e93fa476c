"""Rows held on one device, or on a mesh."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float

from vbdr._base import tiles
from vbdr._base.numerics import Values, as_key
from vbdr._base.platform import by_platform
from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree, static
from vbdr._base.rowwise import map_rows
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.rows.source import Score, sample_on_host, sample_positions, take, with_weights
from vbdr.engine.rows.sweep import sum_blocks, weights_of
from vbdr.engine.state import Prepared, Sums

_MINIBATCHES = 2**31 - 1  # folded into the key for their sake, as no restart's number is


class Rows(Pytree):
    """Data on one device, or split by row over all the devices of `mesh`.

    With a `wide_block_size`, that one serves on an accelerator, and `block_size` on a CPU.
    With `num_blocks`, the rest of `data` is room to spare. That count is no part of a program.
    """

    data: Data
    block_size: int = static()
    mesh: Mesh | None = static(default=None)
    wide_block_size: int | None = static(default=None)
    num_blocks: Any = None
    even: bool = static(default=False)  # all rows have one weight, as those of a sample do

    @property
    def dtype(self) -> np.dtype:
        return self.data.y.dtype

    @property
    def num_rows(self) -> int:
        return self.data.num_rows

    def example(self) -> Data:
        return self.data

    def total(
        self, model: Model, function: Callable[[Model, Prepared, Block], Sums], argument: Prepared
    ) -> Sums:
        def local(data: Data, shared: tuple[Model, Prepared]) -> Sums:
            own = partial(function, *shared)
            in_blocks = lambda size: partial(sum_blocks, own, data, size, self.num_blocks)
            if self.wide_block_size in (None, self.block_size) or data.num_rows <= self.block_size:
                return self._sum(in_blocks(self.block_size)())
            return self._sum(
                by_platform(in_blocks(self.block_size), in_blocks(self.wide_block_size))
            )

        return self._on_shards(local, (model, argument), PartitionSpec())

    def highest(
        self, model: Model, score: Score, argument: object, size: int
    ) -> tuple[Values, Data]:
        def first(scores: Array, data: Data) -> tuple[Array, Data]:
            scores, picks = lax.top_k(scores, min(size, len(scores)))
            return scores, take(data, picks)

        def local(data: Data, shared: tuple[Model, object]) -> tuple[Array, Data]:
            of_rows = lambda rows: score(*shared, Block.of(rows))
            found = first(map_rows(of_rows, data, model.row_cost(data)), data)
            if self.mesh is None:
                return found
            return first(*lax.all_gather(found, self.mesh.axis_names, tiled=True))

        return self._on_shards(local, (model, argument), PartitionSpec())

    def sample(self, size: int, shift: Values | None = None) -> Data:
        """Padding, sharding and weights for repeats leave this, and so the whole fit, unchanged."""
        if self.mesh is None and tiles.suits(self.data, shift):
            return sample_on_host(jax.device_get(self.data), size, shift)
        return _sample(size, np.inf, self, shift)

    def sampled(self, size: int, most_weight: float = np.inf) -> "Rows":
        size += 0 if self.mesh is None else -size % self.mesh.size
        return self.replace(data=_sample(size, most_weight, self, None), even=True)

    def _sample(self, size: int, most_weight: float, shift: Array | None) -> Data:
        def local(data: Data, shift: Array | None) -> Data:
            # Rows of one weight are counted. XLA would spend minutes adding up constants.
            running = None if self.even or data.weights is None else _running_total(data.weights)
            own = jnp.asarray(data.num_rows, self.dtype) if running is None else running[-1]
            edges, shard = own[None], jnp.int32(0)
            if self.mesh is not None:
                edges = _running_total(lax.all_gather(own, self.mesh.axis_names))
                shard = lax.axis_index(self.mesh.axis_names)
            targets = sample_positions(size, shift).astype(own.dtype) * edges[-1]
            before = jnp.where(shard > 0, edges[shard - 1], 0)
            mine = (targets >= before) & (targets < edges[shard])
            if running is None:
                picks = (targets - before).astype(jnp.int32)
            else:
                # Rounding can put a target just past this shard's last row of any weight.
                picks = jnp.searchsorted(running, targets - before, side="right")
                picks = jnp.minimum(picks, running.argmax())

            def pick(array: Array) -> Array:
                rows = jnp.take(array, picks, axis=0, mode="clip")
                return self._sum(jnp.where(mine.reshape(-1, *[1] * (rows.ndim - 1)), rows, 0))

            total = edges[-1] * (weights_of(data)[0] if self.even else 1)
            weights = jnp.full(size, jnp.minimum(total / size, most_weight))
            return with_weights(jax.tree.map(pick, data), weights)

        return self._on_shards(local, shift, PartitionSpec())

    def checksum(self) -> Array:
        return _checksum(self.data)

    def minibatch(self, size: int, key: Values, clock: Values) -> "Rows":
        def local(data: Data, key: Array) -> Data:
            count = size
            if self.mesh is not None:
                key = jax.random.fold_in(key, lax.axis_index(self.mesh.axis_names))
                count = -(-size // self.mesh.size)
            picks = jax.random.randint(key, (count,), 0, data.num_rows)
            batch = take(data, picks)
            return with_weights(batch, weights_of(batch) * (data.num_rows / count))

        key = jax.random.fold_in(jax.random.fold_in(as_key(key), _MINIBATCHES), clock + 1)
        return self.replace(data=self._on_shards(local, key, self._by_row))

    @property
    def _by_row(self) -> PartitionSpec:
        return PartitionSpec(self.mesh.axis_names if self.mesh is not None else None)

    def _on_shards(
        self, local: Callable[[Data, Prepared], Sums], shared: Prepared, out: PartitionSpec
    ) -> Sums:
        if self.mesh is not None:
            specs = (self._by_row, PartitionSpec())
            local = jax.shard_map(
                local, mesh=self.mesh, in_specs=specs, out_specs=out, check_vma=False
            )
        return local(self.data, shared)

    def _sum(self, tree: Sums) -> Sums:
        return tree if self.mesh is None else lax.psum(tree, self.mesh.axis_names)


def whole_if_resident(work: Callable[..., int] | None = None) -> Callable[[Callable], Callable]:
    """For a function whose second argument is a source.

    Over `Rows` it is one program. Over pieces Python runs it, so all it calls must be compiled.
    """

    def decorate(function: Callable) -> Callable:
        whole = jit(work=work)(function)

        @wraps(function)
        def call(*given: object) -> object:
            return (whole if isinstance(given[1], Rows) else function)(*given)

        return call

    return decorate


@jit(2)
def _sample(size: int, most_weight: float, rows: Rows, shift: Array | None) -> Data:
    return rows._sample(size, most_weight, shift)


def _running_total(weights: Float[Array, " N"]) -> Float[Array, " N"]:
    """It never rises at a weight of zero, as `cumsum` can, which adds in another order for each."""
    return lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))


@jit()
def _checksum(data: Data) -> Array:
    """Each array's bits, times an odd number for their place. Rows of zeros add nothing."""

    def of(array: Array) -> Array:
        bits = lax.bitcast_convert_type(array, jnp.uint32).ravel()
        place = jnp.arange(len(bits), dtype=jnp.uint32) * np.uint32(2654435761)
        return ((bits ^ (bits >> 15)) * ((place ^ (place >> 13)) | 1)).sum(dtype=jnp.uint32)

    return jnp.stack([of(array) for array in jax.tree.leaves(with_weights(data, weights_of(data)))])
