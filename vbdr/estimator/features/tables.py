"""Arrays, lists and data frames, read into plain columns."""

import datetime
import numbers
import sys
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import Series
from narwhals.typing import IntoFrame, IntoSeries
from numpy.typing import ArrayLike
from scipy import sparse

from vbdr.estimator.notices import listed

ColumnKind = Literal["number", "date", "text", "category"]
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Column:
    """Numbers and dates (in days since 1970) are float64 with NaN. Text is objects with None."""

    name: str
    kind: ColumnKind
    values: np.ndarray


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    named: bool

    @property
    def num_rows(self) -> int:
        return len(self.columns[0].values)

    def take(self, rows: np.ndarray) -> "Table":
        return Table([Column(c.name, c.kind, c.values[rows]) for c in self.columns], self.named)


TableLike = ArrayLike | IntoFrame | IntoSeries | Table


def clean_name(name: object) -> str:
    """Without the padding or byte-order mark that a CSV header may carry."""
    return str(name).removeprefix("ï»¿").lstrip("\ufeff").strip()


def read_table(table: object, wanted: set[str] | None = None) -> Table:
    """Read X. From a frame with names, read only the `wanted` columns."""
    if isinstance(table, Table):
        return table
    if sparse.issparse(table):
        raise TypeError("X is sparse, and sparse input is not supported. Use X.toarray().")
    frame = _as_frame(table)
    if frame is not None:
        _check_size(frame.shape)
        named = any(isinstance(name, str) for name in frame.columns)
        names = [clean_name(n) if named else f"x{i}" for i, n in enumerate(frame.columns)]
        if len(set(names)) < len(names):
            repeated = sorted({name for name in names if names.count(name) > 1})
            raise ValueError(f"X has more than one column named {listed(repeated)}.")
        keep = [not named or wanted is None or name in wanted for name in names]
        series = zip(names, frame.iter_columns(), keep, strict=True)
        return Table([_from_series(name, column) for name, column, kept in series if kept], named)

    array = as_array(table)
    if array.ndim != 2:
        raise ValueError(
            f"X must be 2-D, with a row per sample; got shape {array.shape}. Reshape your data "
            "with X.reshape(-1, 1) for one feature, or X.reshape(1, -1) for one sample."
        )
    _check_size(array.shape)
    return Table([from_array(f"x{i}", column) for i, column in enumerate(array.T)], False)


def read_columns(name: str, values: object) -> list[Column]:
    """Read a series, a frame, or an array with one or two axes."""
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return [_from_series(name, series)]
    frame = _as_frame(values)
    if frame is not None:
        return [_from_series(name, column) for column in frame.iter_columns()]
    array = as_array(values)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(f"{name} must have shape [N] or [N, P], got {array.shape}.")
    return [from_array(name, column) for column in np.atleast_2d(array.T)]


def as_array(values: object) -> np.ndarray:
    # As objects, a list's numbers are not turned into text by the strings beside them.
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)


def _as_frame(table: object) -> nw.DataFrame | None:
    frame = nw.from_native(table, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return frame if isinstance(frame, nw.DataFrame) else None


def _check_size(shape: tuple[int, ...]) -> None:
    problem = f"(shape={shape}) while a minimum of 1 is required."  # scikit-learn's wording
    if shape[1] == 0:
        raise ValueError(f"X has 0 feature(s) {problem} Was a file read with the wrong separator?")
    if shape[0] == 0:
        raise ValueError(f"X has 0 sample(s) {problem}")


def _from_series(name: str, series: Series) -> Column:
    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        return Column(name, "number", np.asarray(series.cast(nw.Float64).to_numpy(), float))
    if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone is not None:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if series.dtype.is_temporal() and (array := series.to_numpy()).dtype.kind in "mM":
        return from_array(name, array)
    values = np.fromiter(series.to_list(), object, len(series))
    if isinstance(series.dtype, nw.Categorical | nw.Enum):
        return Column(name, "category", with_none(values))
    return from_array(name, values)


def from_array(name: str, values: np.ndarray) -> Column:
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported (column {name!r}).")
    if values.dtype.kind == "M":
        days = (values.astype("datetime64[ms]") - np.datetime64(0, "ms")) / _DAY
        return Column(name, "date", days)
    if values.dtype.kind == "m":
        return Column(name, "number", values.astype("timedelta64[us]") / _DAY)
    if values.dtype.kind not in "OUST":
        return Column(name, "number", values.astype(float))

    values = with_none(values.astype(str) if values.dtype.kind == "S" else values)
    types = {type(value) for value in values} - {type(None)}
    all_are = lambda *kinds: all(issubclass(found, kinds) for found in types)
    if types and all_are(datetime.timedelta, np.timedelta64):
        return from_array(name, values.astype("timedelta64[us]"))
    if all_are(numbers.Real, Decimal, np.bool_):
        return Column(name, "number", values.astype(float))
    if all_are(datetime.date, np.datetime64):
        return from_array(name, np.array([_naive(v) for v in values], "datetime64[ms]"))
    if all_are(datetime.time):
        hours = [None if v is None else v.hour + v.minute / 60 + v.second / 3600 for v in values]
        return Column(name, "number", np.array(hours, float))
    if not all_are(str, numbers.Real, Decimal, np.bool_):
        raise TypeError(
            f"Column {name!r} holds {listed(sorted(kind.__name__ for kind in types))} values. "
            "Each cell of the argument must be a string, a date or a number."
        )
    return Column(name, "text", values)


def _naive(moment: datetime.date | np.datetime64 | None) -> Any:
    if isinstance(moment, datetime.datetime) and moment.tzinfo is not None:
        return moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return moment


def with_none(values: np.ndarray) -> np.ndarray:
    """A copy as objects, with None for every spelling of a missing value."""
    pandas, objects = sys.modules.get("pandas"), values.astype(object)
    objects[pandas.isna(objects) if pandas else objects != objects] = None
    return objects
