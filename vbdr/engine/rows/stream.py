"""Rows that are read a batch at a time, from a memory map or any re-iterable source."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from vbdr._base.numerics import Values
from vbdr._base.pytree import assemble
from vbdr.data import Data, check_data, in_memory, layout, left_on_host
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import bucket, pad_on_host
from vbdr.engine.rows.pieces import Cut, Pieces
from vbdr.engine.rows.source import join, take, with_weights
from vbdr.schema import Schema, matched

_MAPPED_BATCH_BYTES = 2**24
_END = object()


class Stream(Pieces):
    """It holds one batch at a time. `as_rows` puts a minibatch on its device.

    `check` gives a batch as the model is to see it. `first` is a row as it came.
    """

    def __init__(
        self,
        source: Data | Iterable[Data],
        check: Callable[[Data], Data],
        as_rows: Callable[[Data], Rows],
        cut: Cut,
    ) -> None:
        super().__init__(cut)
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
        self.first: Any = None
        self._blurred: set[str] = set()  # the arrays that have remainders in any batch
        for batch in map(_weighted_on_host, self._read()):
            self._blurred |= set(batch.remainders)
            layouts.add(layout(assemble(Data, vars(batch) | {"remainders": {}})))
            self.num_rows += batch.num_rows
            self.weight += batch.weights.sum(dtype=float)
            self.dtype, self._example = batch.y.dtype, take(batch, np.arange(1))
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
                check_data(batch)
                batch = in_memory(batch)
            if self.first is None:
                self.first = jax.tree.map(lambda array: np.array(array[:1]), jax.device_get(batch))
            yield self._completed(self._check(self._in_first_order(batch)))

    def _in_first_order(self, batch: Data) -> Data:
        formula = self.first.formula
        columns = matched(
            batch, Schema(self.first.columns, coding=formula.state if formula else None)
        )
        return assemble(Data, vars(columns) | {"columns": self.first.columns})

    def _completed(self, batch: Data) -> Data:
        """With all the remainders that any batch has."""
        arrays = vars(batch) | batch.extras
        lacking = (n for n in self._blurred - set(batch.remainders) if arrays.get(n) is not None)
        zeros = {name: np.zeros(arrays[name].shape, arrays[name].dtype) for name in lacking}
        return assemble(Data, vars(batch) | {"remainders": batch.remainders | zeros})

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

    def example(self) -> Data:
        return self._completed(self._example)

    def batches(self) -> Iterator[Data]:
        return map(_weighted_on_host, self._pass())

    def _pieces(self) -> Iterator[list[Rows]]:
        return map(self._cut, self._pass())

    def minibatch(self, size: int, key: Values, clock: Values) -> Rows:
        if isinstance(self._source, Data):
            generator = np.random.default_rng(
                [*jax.device_get(key), int(jax.device_get(clock)) + 1]
            )
            batch = self._load(np.sort(generator.integers(self.num_rows, size=size)))
            batch = pad_on_host(self._completed(self._check(batch)), size)
        else:
            self._queue = self._queue or self._cycle(size)
            batch = next(self._queue)
        scaled = with_weights(batch, batch.weights * (self.num_rows / size))
        return self._as_rows(scaled)

    def _cycle(self, size: int) -> Iterator[Data]:
        held: Data | None = None
        while True:
            for batch in self.batches():
                held = batch if held is None else join([held, batch])
                while held.num_rows >= size:
                    yield take(held, slice(size))
                    held = take(held, slice(size, None))


def _weighted_on_host(batch: Data) -> Data:
    return pad_on_host(batch, batch.num_rows)
