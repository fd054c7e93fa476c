"""What the engine asks of a source of rows. `memory.Rows` and `stream.Stream` are the two."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from jax import Array
from jaxtyping import Float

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

    def sample(self, size: int) -> Data:
        """`size` equally weighted rows, picked by cumulative weight."""

    def checksum(self) -> object:
        """Arrays that change with any value of any row."""

    def minibatch(self, size: int, key: Array) -> Summable:
        """Random rows, weighted up so that their sums estimate the sums over all rows."""


def sample_positions(size: int) -> Float[np.ndarray, " size"]:
    """Evenly spread fractions of the total weight, jittered so as not to beat with the data."""
    index = np.arange(size)
    return (index + 0.01 + 0.98 * (index * 0.6180339887 % 1)) / size
