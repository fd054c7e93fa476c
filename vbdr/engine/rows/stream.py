"""Rows that are read a batch at a time, from a memory map or any re-iterable source."""

import functools
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.programs import jit
from vbdr.block import Block
from vbdr.data import Data, in_memory, layout, left_on_host
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import bucket, pad_on_host, pad_rows
from vbdr.engine.rows.source import join, sample_of_batches, take
from vbdr.engine.rows.sweep import add_compensated, with_weights
from vbdr.engine.state import Prepared, Sums

_MAPPED_BATCH_BYTES = 2**24
_END = object()


class Stream:
    """A `Source` that holds one batch at a time."""

    def __init__(
        self,
        source: Data | Iterable[Data],
        check: Callable[[Data], None],
        as_rows: Callable[[Data], Rows],
    ) -> None:
        if not isinstance(source, Data) and not isinstance(source, Iterable):
            raise TypeError(
                f"data must be a Data or an iterable of Data, got {type(source).__name__}."
            )
        if isinstance(source, Iterator):
            raise TypeError(
                "data is an iterator, which can be read only once, and a fit needs many passes. "
                "Pass an object whose __iter__ starts afresh."
            )
        # Beside a memory map, any other arrays are sliced on the host too.
        on_host = lambda array: jax.device_get(array) if isinstance(array, Array) else array
        self._source = jax.tree.map(on_host, source) if isinstance(source, Data) else source
        self._check, self._as_rows = check, as_rows
        self.num_rows, self.weight, layouts = 0, 0.0, set()
        for batch in map(_weighted_on_host, self._read()):
            layouts.add(layout(batch))
            self.num_rows += batch.num_rows
            self.weight += batch.weights.sum(dtype=float)
            self.dtype = batch.y.dtype
        if len(layouts) > 1:
            raise ValueError("The batches of data differ in their columns or floating type.")
        if self.weight == 0:
            raise ValueError("data holds no rows with positive weights.")
        self._queue: Iterator[Data] | None = None

    def _read(self) -> Iterator[Data]:
        """One pass of checked batches. Those that are made from NumPy arrays stay on the host."""
        whole = isinstance(self._source, Data)
        batches: Iterator[Any] = self._slices() if whole else iter(self._source)  # type: ignore[arg-type]
        while True:
            with left_on_host():
                batch = next(batches, _END)
                if batch is _END:
                    return
                if not isinstance(batch, Data):
                    found = type(batch).__name__
                    raise TypeError(f"data must be a Data or yield Data, got {found}.")
                batch = in_memory(batch)
            self._check(batch)
            yield batch

    def _slices(self) -> Iterator[Data]:
        whole: Any = self._source
        row_bytes = sum(array[:1].nbytes for array in jax.tree.leaves(whole))
        size = bucket(max(1, _MAPPED_BATCH_BYTES // row_bytes))
        return (self._load(slice(at, at + size)) for at in range(0, whole.num_rows, size))

    def _load(self, index: slice | np.ndarray) -> Data:
        with left_on_host():
            return jax.tree.map(lambda a: np.array(a[index]), self._source).replace()  # checks

    def _pass(self) -> Iterator[Data]:
        seen = 0
        for batch in self._read():
            seen += batch.num_rows
            yield batch
        if seen != self.num_rows:
            raise ValueError(
                f"data gave {self.num_rows} rows on its first pass and {seen} on a later one. "
                "Every pass must give the same rows."
            )

    def _pass_on_host(self) -> Iterator[Data]:
        return map(_weighted_on_host, self._pass())

    def total(
        self, model: Model, function: Callable[[Model, Prepared, Block], Sums], argument: Prepared
    ) -> Sums:
        total = lost = None
        for batch in self._pass():
            rows = self._as_rows(pad_rows(batch, bucket(batch.num_rows)))
            sums = _total(rows, model, function, argument)
            if total is None:
                total, lost = sums, jax.tree.map(jnp.zeros_like, sums)
            else:
                # Waiting keeps queued batches from piling up in memory.
                total, lost = _add(jax.block_until_ready(total), lost, sums)
        return cast(Sums, total)  # there was a batch, or the stream would not have opened

    def sample(self, size: int, shift: Array | None = None) -> Data:
        batches, shift = self._pass_on_host(), jax.device_get(shift)
        return sample_of_batches(batches, self.weight, size, self.dtype, shift)

    def checksum(self) -> list[int]:
        sums: dict[int, int] = {}
        for batch in self._pass_on_host():
            for index, array in enumerate(jax.tree.leaves(batch)):
                sums[index] = zlib.crc32(array.tobytes(), sums.get(index, 0))
        return list(sums.values())

    def minibatch(self, size: int, key: Array) -> "_Minibatch":
        if isinstance(self._source, Data):
            generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            batch = pad_on_host(
                self._load(np.sort(generator.integers(self.num_rows, size=size))), size
            )
        else:
            self._queue = self._queue or self._cycle(size)
            batch = next(self._queue)
        scaled = with_weights(batch, batch.weights * (self.num_rows / size))
        return _Minibatch(self._as_rows(scaled))

    def _cycle(self, size: int) -> Iterator[Data]:
        held: Data | None = None
        while True:
            for batch in self._pass_on_host():
                held = batch if held is None else join([held, batch])
                while held.num_rows >= size:
                    yield take(held, slice(size))
                    held = take(held, slice(size, None))


class _Minibatch:
    def __init__(self, rows: Rows) -> None:
        self.rows, self.total = rows, functools.partial(_total, rows)


def _weighted_on_host(batch: Data) -> Data:
    return pad_on_host(batch, batch.num_rows)


def _total(
    rows: Rows, model: Model, function: Callable[[Model, Prepared, Block], Sums], argument: Prepared
) -> Sums:
    return _compiled_total(function, rows, model, argument)


@jit(1)
def _compiled_total(
    function: Callable[[Model, Prepared, Block], Sums], rows: Rows, model: Model, argument: Prepared
) -> Sums:
    return rows.total(model, function, argument)


_add = jit()(add_compensated)
