"""Arrays, lists and data frames, read into plain columns."""

import itertools
import numbers
from collections import Counter
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import Series
from narwhals.typing import IntoFrame, IntoSeries
from numpy.typing import ArrayLike
from scipy import sparse

from vbdr._base import platform
from vbdr.estimator.features.reading.cells import (
    LARGEST_EXACT,
    Column,
    as_array,
    from_array,
    with_none,
)
from vbdr.estimator.notices import listed
from vbdr.extend import Pytree, static

_BYTES_PER_CELL = 80  # a fit holds about ten float64 copies of the table at its peak
_MOST_COLUMNS = 100_000  # each column is read in Python


class Table(Pytree):
    """`labels` are a frame's own. It is `named` unless they only count its columns from 0."""

    columns: tuple[Column, ...]
    named: bool = static()
    labels: tuple[object, ...] | None = static(default=None)

    @property
    def num_rows(self) -> int:
        return len(self.columns[0].values)

    def take(self, rows: np.ndarray) -> Self:
        return self.replace(columns=tuple(column.take(rows) for column in self.columns))


TableLike = ArrayLike | IntoFrame | IntoSeries | Table


def clean_name(label: object) -> str:
    """Without the padding or byte-order mark that a CSV header may carry. 3 and 3.0 are one."""
    if (
        isinstance(label, numbers.Real)
        and float(label).is_integer()
        and not isinstance(label, bool)
    ):
        label = int(label)  # type: ignore[call-overload]
    return str(label).removeprefix("ï»¿").lstrip("\ufeff").strip()


def read_table(table: object, wanted: set[str] | None = None) -> Table:
    """Read X. From a frame with names, read only the `wanted` columns."""
    if isinstance(table, Table):
        return table
    frame, labels = as_frame(table)
    if frame is not None:
        counted = all(isinstance(v, numbers.Integral) and v == i for i, v in enumerate(labels))
        names = [f"x{i}" if counted else clean_name(label) for i, label in enumerate(labels)]
        repeated = sorted(name for name, count in Counter(names).items() if count > 1)
        if repeated:
            raise ValueError(f"X has more than one column named {listed(repeated)}.")
        keep = [counted or wanted is None or name in wanted for name in names]
        _check_size((len(frame), sum(keep) or len(keep)))
        pairs = itertools.compress(zip(names, frame.iter_columns(), strict=True), keep)
        return Table(tuple(itertools.starmap(_from_series, pairs)), not counted, labels)

    array: Any = table if sparse.issparse(table) else as_array(table)
    if array.ndim != 2:
        raise ValueError(
            f"X must be 2-D, with a row per sample; got shape {array.shape}. Reshape your data "
            "with X.reshape(-1, 1) for one feature, or X.reshape(1, -1) for one sample."
        )
    _check_size(array.shape)
    array = array.toarray() if sparse.issparse(array) else array
    return Table(tuple(from_array(f"x{i}", column) for i, column in enumerate(array.T)), False)


def read_columns(name: str, values: object) -> list[Column]:
    """Read a series, a frame, or an array with one or two axes."""
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return [_from_series(name, series)]
    frame = as_frame(values)[0]
    if frame is not None:
        return [_from_series(name, column) for column in frame.iter_columns()]
    array = as_array(values)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(f"{name} must have shape [N] or [N, P], got {array.shape}.")
    return [from_array(name, column) for column in np.atleast_2d(array.T)]


def as_frame(table: Any) -> tuple[nw.DataFrame | None, tuple[object, ...]]:
    """The frame, if it is one, and its labels. pandas allows any, and narwhals only text."""
    if nw.dependencies.is_pandas_like_dataframe(table):
        labels = tuple(table.columns.tolist())
        return nw.from_native(table.set_axis(list(map(str, range(len(labels)))), axis=1)), labels
    frame = nw.from_native(table, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return (frame, tuple(frame.columns)) if isinstance(frame, nw.DataFrame) else (None, ())


def _check_size(shape: tuple[int, ...]) -> None:
    problem = f"(shape={shape}) while a minimum of 1 is required."  # scikit-learn's wording
    if shape[1] == 0:
        raise ValueError(f"X has 0 feature(s) {problem} Was a file read with the wrong separator?")
    if shape[0] == 0:
        raise ValueError(f"X has 0 sample(s) {problem}")
    check_fits_in_memory(shape[0], shape[1])


def check_fits_in_memory(rows: int, columns: int, counting: str = "") -> None:
    most = platform.host_memory() / _BYTES_PER_CELL
    if rows * columns > most or (columns > _MOST_COLUMNS and not counting):
        raise MemoryError(
            f"X has {rows:,} rows and {columns:,} columns{counting}, and is held as a dense table. "
            f"The limit is {_MOST_COLUMNS:,} columns, and in this memory {most:,.0f} cells. Use "
            "fewer columns (for sparse ones, TruncatedSVD), or give the rows in batches, as to "
            "partial_fit."
        )


def _from_series(name: str, series: Series) -> Column:
    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        whole = series.dtype.is_integer() and series.count()
        if not (whole and max(-int(series.min()), int(series.max())) >= LARGEST_EXACT):
            return Column(name, "number", np.array(series.cast(nw.Float64).to_numpy(), float))
    if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone is not None:
        native = series.to_native()
        if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):
            # pandas 2 gives UTC as the clock of such a column, so PyArrow reads it instead.
            chunks = native.array.__arrow_array__()
            return _from_series(name, nw.from_native(chunks, series_only=True))
        clock, utc = (
            _from_series(name, times.dt.replace_time_zone(None))
            for times in (series, series.dt.convert_time_zone("UTC"))
        )
        offsets = np.nan_to_num(np.round((clock.values - utc.values) * 86400) / 86400)
        return clock.replace(zone=str(series.dtype.time_zone), offsets=offsets)
    if series.dtype.is_temporal() and (array := series.to_numpy()).dtype.kind in "mM":
        return from_array(name, array)
    cells = np.fromiter(series.to_list(), object, len(series))
    if isinstance(series.dtype, nw.Categorical | nw.Enum):
        return Column(name, "category", with_none(cells))
    return from_array(name, cells)
