"""One column, and how an array's cells become one."""

import datetime
import numbers
import sys
from decimal import Decimal
from typing import Literal, Self

import numpy as np

from vbdr._base.durations import in_days
from vbdr.estimator.notices import listed
from vbdr.extend import Pytree, static

ColumnKind = Literal["number", "date", "text", "category"]
_DAY = np.timedelta64(1, "D")
LARGEST_EXACT = 2**53  # float64 holds every integer below it


class Column(Pytree):
    """Numbers and dates (in days since 1970) are float64 with NaN. Text is objects with None.

    Dates are on their own clock. Those with a `zone` are `offsets` days ahead of UTC. `integers`
    keeps numbers too large for float64 as text. `rows` are the positions in the user's table.
    """

    name: str = static()
    kind: ColumnKind = static()
    values: np.ndarray
    zone: str | None = static(default=None)
    offsets: np.ndarray | None = None
    integers: np.ndarray | None = None
    rows: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Self:
        arrays = {"rows": self.rows if self.rows is not None else np.arange(len(self.values))}
        arrays |= {name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return self.replace(**{name: array[rows] for name, array in arrays.items()})

    def quote(self, wrong: np.ndarray) -> str:
        """The first few cells that the mask `wrong` marks, as they are written, with their rows."""
        at = np.flatnonzero(wrong)
        rows = at if self.rows is None else self.rows[at]
        cells = [
            f"{str(self.values[i])!r} in row {row}" for i, row in zip(at[:3], rows, strict=False)
        ]
        return ", ".join(cells) + f" and {len(at) - 3} more" * (len(at) > 3)


def _unmasked(row: object) -> np.ndarray:
    return np.ma.array(row, object).filled(np.nan)


def as_array(values: object) -> np.ndarray:
    """Masked cells become NaN, NaT or None."""
    if isinstance(values, list | tuple) and any(map(np.ma.is_masked, values)):
        return np.array(
            [np.nan if row is np.ma.masked else _unmasked(row) for row in values], object
        )
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        kind = values.dtype.kind
        array = np.array(values.data, values.dtype if kind in "fmM" else object)
        array[values.mask] = "NaT" if kind in "mM" else np.nan
        return array
    # As objects, a list's numbers are not turned into text by the strings beside them.
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)


def from_array(name: str, values: np.ndarray) -> Column:
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported (column {name!r}).")
    if values.dtype.kind == "M":
        days = (values.astype("datetime64[ms]") - np.datetime64(0, "ms")) / _DAY
        return Column(name, "date", days)
    if values.dtype.kind == "m":
        return Column(name, "number", np.asarray(in_days(values)))
    if values.dtype.kind not in "OUST":
        return _numbers(name, values)

    values = with_none(values.astype(str) if values.dtype.kind == "S" else values)
    types = {type(value) for value in values} - {type(None)}
    if any(hasattr(kind, "to_timestamp") for kind in types):  # pandas' periods
        starts = {v: v.to_timestamp() for v in set(values) if hasattr(v, "to_timestamp")}
        return from_array(name, np.array([starts.get(value, value) for value in values], object))
    all_are = lambda *kinds: all(issubclass(found, kinds) for found in types)
    if types and all_are(datetime.timedelta, np.timedelta64):
        return from_array(name, values.astype("timedelta64[us]"))
    if all_are(numbers.Real, Decimal, np.bool_):
        return _numbers(name, values)
    if all_are(datetime.date, np.datetime64):
        return from_moments(Column(name, "text", values), values)
    if all_are(datetime.time):
        hours = [None if v is None else v.hour + v.minute / 60 + v.second / 3600 for v in values]
        return Column(name, "number", np.array(hours, float))
    if all_are(str, datetime.date, np.datetime64):  # a spreadsheet's dates, with a note among them
        return Column(name, "text", np.array([v if v is None else str(v) for v in values], object))
    if not all_are(str, numbers.Real, Decimal, np.bool_):
        raise TypeError(
            f"Column {name!r} holds {listed(sorted(kind.__name__ for kind in types))} values. "
            "Each cell of the argument must be a string, a date or a number."
        )
    return Column(name, "text", values)


def _numbers(name: str, values: np.ndarray) -> Column:
    column = Column(name, "number", values.astype(float))
    if values.dtype.kind in "iuO" and (np.abs(column.values) >= LARGEST_EXACT).any():
        cells = values.tolist()
        if all(isinstance(cell, numbers.Integral | None) for cell in cells):
            return column.replace(
                integers=np.array([c if c is None else str(c) for c in cells], object)
            )
    return column


def from_moments(source: Column, moments: np.ndarray) -> Column:
    """`source` as dates, given a date, a datetime or None for each of its cells."""
    shifts = [m.utcoffset() if isinstance(m, datetime.datetime) else None for m in moments]
    aware = np.array([shift is not None for shift in shifts])
    clock = [
        m.replace(tzinfo=None) if zoned else m for m, zoned in zip(moments, aware, strict=True)
    ]
    days = from_array(source.name, np.array(clock, "datetime64[ms]")).values
    column = Column(source.name, "date", days, rows=source.rows)
    if not aware.any():
        return column
    naive = ~aware & ~np.isnan(days)
    if naive.any():
        raise ValueError(
            f"Column {source.name!r} mixes times with and without a zone, such as "
            f"{source.quote(naive if naive.sum() < aware.sum() else aware)}."
        )
    offsets = np.array([0 if shift is None else shift.total_seconds() / 86400 for shift in shifts])
    zones = {str(moment.tzinfo) for moment in moments[aware]}
    return column.replace(zone=zones.pop() if len(zones) == 1 else "", offsets=offsets)


def with_none(values: np.ndarray) -> np.ndarray:
    """A copy as objects, with None for every spelling of a missing value."""
    pandas, objects = sys.modules.get("pandas"), values.astype(object)
    objects[np.fromiter((cell is np.ma.masked for cell in objects), bool, len(objects))] = None
    objects[pandas.isna(objects) if pandas else objects != objects] = None
    return objects
