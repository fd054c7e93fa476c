"""What the engine asks of a source of rows. `memory.Rows` and `stream.Stream` are the two."""

from collections.abc import Callable, Iterable
from typing import Protocol

import jax
import numpy as np
from jax import Array

from vbdr._base.numerics import Values
from vbdr._base.pytree import assemble
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.state import Prepared, Sums


class Summable(Protocol):
    """Rows that a step can sweep."""

    def total(
        self, model: Model, function: Callable[[Model, Prepared, Block], Sums], argument: Prepared
    ) -> Sums:
        """Sum `function(model, argument, block)` over all rows."""


class Source(Summable, Protocol):
    """Rows that a fit can start from, sweep and draw minibatches of."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def num_rows(self) -> int: ...

    def sample(self, size: int, shift: Array | None = None) -> Data:
        """`size` equally weighted rows, picked by cumulative weight.

        A `shift` between 0 and 1 moves the picks round, by that fraction of the total weight.
        """

    def checksum(self) -> object:
        """Arrays that change with any value of any row."""

    def minibatch(self, size: int, key: Array) -> Summable:
        """Random rows, weighted up so that their sums estimate the sums over all rows."""


def sample_positions(size: int, shift: Values | None = None) -> Values:
    """Evenly spread fractions of the total weight, jittered so as not to beat with the data."""
    index = np.arange(size)
    positions = (index + 0.01 + 0.98 * (index * 0.6180339887 % 1)) / size
    # Short of 1, which times the total weight would lie past the last row.
    return positions if shift is None else ((positions + shift) % 1).clip(max=1 - 2e-7)


def sample_on_host(data: Data, size: int, shift: Values | None = None) -> Data:
    """`Source.sample`, for rows in NumPy arrays."""
    weight = data.num_rows if data.weights is None else data.weights.sum(dtype=float)
    # In slices, so that the running total needs no array as long as the data.
    slices = (take(data, slice(at, at + 2**18)) for at in range(0, data.num_rows, 2**18))
    return sample_of_batches(slices, weight, size, data.y.dtype, shift)


def sample_of_batches(
    batches: Iterable[Data], weight: float, size: int, dtype: np.dtype, shift: Values | None = None
) -> Data:
    """The same in one pass over batches, whose weights add up to `weight`."""
    weight = min(weight, float(np.finfo(dtype).max))  # the fit's own sums report an overflow
    # Rounded as a compiled program rounds them, so that both pick the same rows.
    targets = np.asarray(sample_positions(size, shift), dtype) * dtype.type(weight)
    before, picked = 0.0, []
    for batch in batches:
        weights = np.ones(batch.num_rows) if batch.weights is None else batch.weights
        running = before + np.cumsum(weights, dtype=float)
        mine = targets[(targets >= before) & (targets < running[-1])]
        picked.append(take(batch, np.searchsorted(running, mine, side="right")))
        before = running[-1]
    sample = join(picked)
    return assemble(Data, vars(sample) | {"weights": np.full(size, weight / size, dtype)})


def take(data: Data, index: slice | np.ndarray) -> Data:
    return jax.tree.map(lambda array: array[index], data)


def join(batches: list[Data]) -> Data:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *batches)
