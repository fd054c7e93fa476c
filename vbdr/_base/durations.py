"""Durations are numbers of days, wherever they come in."""

import datetime

import numpy as np

_DAY = np.timedelta64(1, "D")


def in_days(value: object) -> object:
    """Durations as float64 days, with NaN for NaT. Anything else is returned as it is."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return value
    if array.dtype == object and any(isinstance(v, datetime.timedelta) for v in array.flat):
        cells = [v.to_timedelta64() if hasattr(v, "to_timedelta64") else v for v in array.flat]
        cells = [None if v != v else v for v in cells]
        array = np.array(cells, "timedelta64[us]").reshape(array.shape)
    if array.dtype.kind != "m":
        return value
    # NumPy will not divide months or years by a day, and takes their mean length when it casts.
    calendar = np.datetime_data(array.dtype)[0] in ("M", "Y")
    return (array.astype("timedelta64[s]") if calendar else array) / _DAY
