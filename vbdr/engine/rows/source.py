"""What the engine asks of a source of rows. `memory.Rows` and `pieces.Pieces` are the two."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import Values
from vbdr._base.pytree import assemble
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.state import Prepared, Sums

Tree = TypeVar("Tree")
Score = Callable[[Model, Any, Block], Float[Array, " N"]]


class Source(Protocol):
    """Rows that a fit can start from and sweep."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def num_rows(self) -> int: ...

    def example(self) -> Data:
        """The rows if they are in memory, or else one of them, for its shapes."""

    def total(
        self, model: Model, function: Callable[[Model, Prepared, Block], Sums], argument: Prepared
    ) -> Sums:
        """Sum `function(model, argument, block)` over all rows."""

    def highest(
        self, model: Model, score: Score, argument: object, size: int
    ) -> tuple[Values, Data]:
        """The `size` highest of `score(model, argument, block)` in order, and their rows."""

    def sample(self, size: int, shift: Values | None = None) -> Data:
        """`size` equally weighted rows, picked by cumulative weight.

        A `shift` between 0 and 1 moves the picks round, by that fraction of the total weight.
        """

    def sampled(self, size: int, most_weight: float = np.inf) -> "Source":
        """Such a sample as a source of its own, in which no row weighs over `most_weight`."""

    def minibatch(self, size: int, key: Values, clock: Values) -> "Source":
        """Random rows in memory, weighted up so that their sums estimate those over all rows."""

    def checksum(self) -> object:
        """Arrays that change with any value of any row."""


def sample_positions(size: int, shift: Values | None = None) -> Values:
    """Evenly spread fractions of the total weight, jittered so as not to beat with the data."""
    index = np.arange(size)
    positions = (index + 0.01 + 0.98 * (index * 0.6180339887 % 1)) / size
    # Short of 1, which times the total weight would lie past the last row.
    return positions if shift is None else ((positions + shift) % 1).clip(max=1 - 2e-7)


def sample_on_host(data: Data, size: int, shift: Values | None = None) -> Data:
    """`Source.sample`, for rows in NumPy arrays."""
    weight = data.num_rows if data.weights is None else data.weights.sum(dtype=float)
    return sample_of_batches(slices(data), weight, size, data.y.dtype, shift)


def slices(data: Data) -> Iterator[Data]:
    """So that a running total needs no array as long as the data."""
    return (take(data, slice(at, at + 2**18)) for at in range(0, data.num_rows, 2**18))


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
    return with_weights(join(picked), np.full(size, weight / size, dtype))


def with_weights(data: Data, weights: Values) -> Data:
    return assemble(type(data), {**vars(data), "weights": weights})


def take(rows: Tree, index: slice | Values) -> Tree:
    return jax.tree.map(lambda array: array[index], rows)


def join(batches: list[Tree]) -> Tree:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *batches)
