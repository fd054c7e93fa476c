"""Rows that Python hands to a compiled sweep, a piece at a time.

On a CPU all pieces have one shape. One program then serves any number of rows, and the pieces can
go to several threads.
"""

import abc
import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Sharding

from vbdr._base import platform, pool
from vbdr._base.control import known
from vbdr._base.numerics import Values
from vbdr._base.placement import aligned_zeros
from vbdr._base.programs import are_shapes, jit
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import bucket
from vbdr.engine.rows.source import Score, join, sample_of_batches, slices, take, with_weights
from vbdr.engine.rows.sweep import least_block_size
from vbdr.engine.state import Prepared, Sums

# Rows in a block. More would gain little. The short one is for a table that may hardly fill it,
# and for rows of over `_COSTLY` numbers, with which it fills a core's own cache.
_BLOCK, _SHORT_BLOCK, _COSTLY = 1024, 512, 256
# A piece is a few milliseconds' work, so that its call costs a few percent. A table of two pieces
# would gain less from a second thread than it lost to Python's share of each step.
_PIECE_NUMBERS, _WHOLE_NUMBERS = 2**21, 2**22
_LEAST_BLOCKS, _MOST_BLOCKS, _MOST_WHOLE_BLOCKS = 16, 32, 512
_PIECES_PER_CORE = 16  # at a time, since a wide model's sums are large


class Cut(Protocol):
    def __call__(self, data: Data, whole: bool = False) -> list[Rows]:
        """Pieces on their device. If they must be `whole`, then one, or none."""


class Pieces(abc.ABC):
    """A `Source` whose rows come in batches."""

    num_rows: int
    weight: float
    dtype: np.dtype

    def __init__(self, cut: Cut, home: Sharding | None = None) -> None:
        """`home` is where the rows came from, if not from the default device."""
        self.home, self._cut = home, cut
        self._samples: dict[tuple[int, float], Table] = {}
        self._drawn: dict[int, Data] = {}

    @abc.abstractmethod
    def batches(self) -> Iterator[Data]:
        """One pass over the rows, in NumPy arrays."""

    @abc.abstractmethod
    def _pieces(self) -> Iterator[list[Rows]]:
        """One pass, in lists that can be swept side by side."""

    def _map(self, function: Callable[[Rows], Any]) -> Iterator[Any]:
        """In order, so that no result depends on the threads."""
        count = _PIECES_PER_CORE * platform.num_cores()
        on_host = lambda piece: known(function(piece))
        for pieces in self._pieces():
            for first in range(0, len(pieces), count):
                yield from pool.map(on_host, pieces[first : first + count], short_calls=True)

    def total(
        self, model: Model, function: Callable[[Model, Prepared, Block], Sums], argument: Prepared
    ) -> Sums:
        if are_shapes(argument):
            return _total(function, next(self._pieces())[0], model, argument)
        total: Any = itertools.repeat(0)
        with np.errstate(over="ignore", invalid="ignore"):  # the status reports those
            for part in self._map(lambda piece: _total(function, piece, model, argument)):
                # Over thousands of blocks, float32 rounding would hide the ELBO's gains.
                terms, structure = jax.tree.flatten(part)
                total = [np.add(a, b, dtype=float) for a, b in zip(total, terms, strict=False)]
            rounded = [np.asarray(a, b.dtype) for a, b in zip(total, terms, strict=True)]
        return jax.tree.unflatten(structure, rounded)

    def highest(
        self, model: Model, score: Score, argument: object, size: int
    ) -> tuple[Values, Data]:
        kept: list[tuple[np.ndarray, Data]] = []
        for found in self._map(lambda piece: _highest(score, size, piece, model, argument)):
            scores, rows = join([*kept, found])
            kept = [take((scores, rows), np.argsort(-scores, kind="stable")[:size])]
        return kept[0]

    def sample(self, size: int, shift: Values | None = None) -> Data:
        draw = lambda: sample_of_batches(self.batches(), self.weight, size, self.dtype, shift)
        if shift is None and size not in self._drawn:  # since each draw is a pass over the rows
            self._drawn[size] = draw()
        return self._drawn[size] if shift is None else draw()

    def sampled(self, size: int, most_weight: float = np.inf) -> "Table":
        if (size, most_weight) not in self._samples:
            sample = self.sample(size)
            sample = with_weights(sample, np.minimum(sample.weights, most_weight))
            self._samples[size, most_weight] = Table(sample, self._cut, self.home)
        return self._samples[size, most_weight]

    def checksum(self) -> list[int]:
        sums: dict[int, int] = {}
        for batch in self.batches():
            for index, array in enumerate(jax.tree.leaves(batch)):
                sums[index] = zlib.crc32(array.tobytes(), sums.get(index, 0))
        return list(sums.values())


class Table(Pieces):
    """Rows in the host's memory."""

    def __init__(self, data: Data, cut: Cut, home: Sharding | None) -> None:
        super().__init__(cut, home)
        self.data, self.num_rows, self.dtype = data, data.num_rows, data.y.dtype
        self.weight = data.num_rows if data.weights is None else data.weights.sum(dtype=float)

    @functools.cached_property
    def _held(self) -> list[Rows]:
        return self._cut(self.data)

    @functools.cached_property
    def _whole(self) -> list[Rows]:
        return self._cut(self.data, whole=True)

    def example(self) -> Data:
        return self.data

    def batches(self) -> Iterator[Data]:
        return slices(self.data)

    def _pieces(self) -> Iterator[list[Rows]]:
        yield self._held

    def minibatch(self, size: int, key: Values, clock: Values) -> Rows:
        raise TypeError("Minibatches in memory are drawn from `Rows`, inside the loop.")

    def resident(self) -> "Rows | Table":
        """The rows as one piece, over which a whole loop can be compiled, if they fit in one."""
        return next(iter(self._whole), self)


@jit(1)
def _total(
    function: Callable[[Model, Prepared, Block], Sums], rows: Rows, model: Model, argument: Prepared
) -> Sums:
    return rows.total(model, function, argument)


@jit(2)
def _highest(
    score: Score, size: int, rows: Rows, model: Model, argument: object
) -> tuple[Values, Data]:
    return rows.highest(model, score, argument, size)


def of_one_shape(
    model: Model, block_size: int | None, data: Data, whole: bool = False
) -> list[Rows]:
    """A CPU's `Cut`. Full pieces share the memory of `data`."""
    data, cost, blocks = jax.device_get(data), model.row_cost(data), _LEAST_BLOCKS
    if block_size is None:
        block_size = _SHORT_BLOCK if whole or cost > _COSTLY else _BLOCK
        block_size = max(block_size, least_block_size(model, data))
        numbers = _WHOLE_NUMBERS if whole else _PIECE_NUMBERS
        blocks = 1 << (numbers // (cost * block_size)).bit_length() >> 1
    block_size = min(block_size, max(bucket(data.num_rows), _BLOCK))
    room = block_size * min(
        max(blocks, _LEAST_BLOCKS), _MOST_WHOLE_BLOCKS if whole else _MOST_BLOCKS
    )
    if whole and data.num_rows > room:
        return []
    ones = aligned_zeros((min(room, data.num_rows),), data.y.dtype)
    ones[:] = 1

    def piece(first: int) -> Rows:
        rows = take(data, slice(first, first + room))
        rows = rows if rows.weights is not None else with_weights(rows, ones[: rows.num_rows])
        filled = jax.tree.map(lambda array: _filled(array, room), rows)
        return Rows(filled, block_size, num_blocks=np.int32(-(-rows.num_rows // block_size)))

    return jax.device_put([piece(first) for first in range(0, data.num_rows, room)])


def _filled(array: np.ndarray, length: int) -> np.ndarray:
    if len(array) == length:
        return array
    whole = aligned_zeros((length, *array.shape[1:]), array.dtype)
    whole[: len(array)] = array
    return whole
