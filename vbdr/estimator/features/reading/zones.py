"""Times on the clock of the zone that a fit was trained in."""

import datetime
import re
import zoneinfo

import numpy as np

from vbdr.estimator.features.reading.cells import Column

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def zone_of(column: Column) -> str | None:
    """A name from the time zone database, or else the column's offsets, commonest first."""
    if column.offsets is None:
        return None
    # dateutil names a zone by its file.
    name = re.sub(r"^(tzfile\('(.*zoneinfo/)?|dateutil/)|'\)$", "", column.zone or "")
    try:
        return zoneinfo.ZoneInfo(name).key
    except (ValueError, KeyError, OSError):
        minutes = np.round(column.offsets[~np.isnan(column.values)] * 1440).astype(int)
        values, counts = np.unique(minutes, return_counts=True)
        shown = lambda m: f"UTC{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}"
        return " or ".join(map(shown, values[np.argsort(-counts, kind="stable")])) or "UTC"


def refuse_unlike(column: Column, zone: str | None) -> None:
    """Where the hour matters, times must have a zone if and only if those of training had."""
    zoned = column.offsets is not None or column.zone is not None
    if zoned != (zone is not None) and not np.isnan(column.values).all():
        now, then = ("a", "none") if zoned else ("no", f"the zone {zone}")
        raise ValueError(
            f"Column {column.name!r} has {now} time zone, and had {then} in training. The times "
            "without one may be local or UTC. Convert the column, as with pandas' tz_localize."
        )


def on_clock(column: Column, zone: str | None) -> np.ndarray:
    """The column's days as a clock in `zone` shows them."""
    if column.offsets is None or zone is None:
        return column.values
    fixed = re.findall(r"UTC([+-])(\d\d):(\d\d)", zone)
    if fixed:  # offsets that training saw are taken for the same place in another season
        known = [int(f"{sign}1") * (60 * int(h) + int(m)) / 1440 for sign, h, m in fixed]
        seen = np.isclose(column.offsets[:, None], known, rtol=0, atol=1e-6).any(1)
        return np.where(seen, column.values, column.values - column.offsets + known[0])
    if column.zone == zone:
        return column.values
    utc = column.values - column.offsets
    return np.round((utc + _offsets(np.nan_to_num(utc), zoneinfo.ZoneInfo(zone))) * 864e5) / 864e5


def _offsets(utc: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    def at(days: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(days, return_inverse=True)
        moments = (_EPOCH + datetime.timedelta(seconds=round(86400 * day)) for day in distinct)
        shifts = [moment.astimezone(zone).utcoffset() for moment in moments]
        return (np.array(shifts, "timedelta64[s]") / np.timedelta64(1, "D"))[index]

    # Only on the days of a clock change does each row need its own look-up.
    offsets = at(np.floor(utc))
    changing = offsets != at(np.floor(utc) + 1)
    offsets[changing] = at(utc[changing])
    return offsets
