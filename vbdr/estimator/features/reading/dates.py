"""Dates as text or digits. `strptime` reads them, and refuses what it cannot read exactly."""

import datetime
import functools
import re
from collections.abc import Iterable

import numpy as np

#: The ways to read a date such as 01/02/2024. The last is tried only if no other fits a column.
ORDERS = {
    "day first": ("%d %m %Y", "%d %m %y"),
    "month first": ("%m %d %Y", "%m %d %y"),
    "year first": ("%y %m %d",),
}
_CERTAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_MONTHS = ("%Y %m", "%m %Y", "%b %Y", "%Y %b")
_CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M%p", "%I:%M:%S%p")
_SHAPE = re.compile(r"(?P<date>\w+([-/., ]+\w+){1,3}?)\.?(([t ]|, | at )(?P<clock>\d\d?:\d\d.*))?")
_ISO = re.compile(r"\d{4}-(\d\d-\d\d|w\d\d)")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- ]?(\d{4})")
_NAMES = "january february march april may june july august september october november december"
_SHORT_NAMES = {name: name[:3] for name in [*_NAMES.split(), "sept"]}
MONTH_NAMES = (*_SHORT_NAMES, *_SHORT_NAMES.values())
_ORNAMENT = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|(?<=\d)(st|nd|rd|th)\b")

DIGITS = ("digits",)  # the orders of a column of dates such as 20240131
_YEAR, _MONTH, _DAY = r"(1[89]|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
#: Each form, and how many distinct values must all have it before chance is ruled out.
_FORMS = {
    "YYYYMMDD": (_YEAR + _MONTH + _DAY + r"(([01]\d|2[0-3])([0-5]\d){0,2})?", 3),
    "YYYYMM": (_YEAR + _MONTH, 6),
    "DDMMYYYY": (f"({_DAY}|[1-9]){_MONTH}{_YEAR}", 5),
    "MMDDYYYY": (f"({_MONTH}|[1-9]){_DAY}{_YEAR}", 5),
    "YYYY.MM": (rf"{_YEAR}\.({_MONTH}|1)", 6),
    "YYMMDD": (r"\d\d?" + _MONTH + _DAY, 20),
    "YYYYWW": (_YEAR + r"(0[1-9]|[1-4]\d|5[0-3])", 54),
    "YYYYDDD": (_YEAR + r"(?!000)([0-2]\d\d|3[0-5]\d|36[0-6])", 367),
    "YYYYQ": (_YEAR + "[1-4]", 8),
}


def are_digits(name: str, values: np.ndarray) -> bool:
    """Whether these numbers are dates that begin with the year and the month.

    As numbers they would jump at the end of each month. Forms that are less sure are refused.
    """
    distinct = np.unique(values[~np.isnan(values)])
    for form, (pattern, least) in _FORMS.items():
        if len(distinct) >= least and all(re.fullmatch(pattern, f"{v:.15g}") for v in distinct):
            if form.startswith("YYYYMM"):
                return True
            raise ValueError(
                f"Every value of column {name!r}, such as {distinct[0]:.15g}, could be a date "
                f"written as {form}. If they are dates, parse them first, as with "
                "pandas.to_datetime. If they are quantities, subtract the least from each."
            )
    return False


def parse(text: str, order: str | None) -> datetime.datetime | None:
    """`text` is in lower case. With no `order`, only a date that needs none is read."""
    try:
        if order in DIGITS and text.isdigit() and len(text) > 5:
            return datetime.datetime.fromisoformat(f"{(text + '01')[:8]}T{text[8:] or '00'}")
        if _ISO.match(text):
            return datetime.datetime.fromisoformat(text.upper())
    except ValueError:
        pass
    if found := _QUARTER.fullmatch(text):
        year, quarter = int(found[1] or found[4]), int(found[2] or found[3])
        return datetime.datetime(year, 3 * quarter - 2, 1) if year else None
    if not (found := _SHAPE.fullmatch(_ORNAMENT.sub("", text))):
        return None
    day, clock = _date(found["date"], order), _clock(found["clock"] or "0:00")
    return day and clock and datetime.datetime.combine(day, clock.timetz())


def _first_fit(text: str, formats: Iterable[str]) -> datetime.datetime | None:
    for spelling in formats:
        try:
            return datetime.datetime.strptime(text, spelling)
        except ValueError:
            continue
    return None


@functools.lru_cache(2**15)
def _date(text: str, order: str | None) -> datetime.datetime | None:
    words = [_SHORT_NAMES.get(word, word) for word in re.findall(r"\w+", text)]
    if len(words) == 2:  # codes such as 0412-07 and 7100-03 must not pass for months
        month = _first_fit(" ".join(words), _MONTHS)
        return month if month and 1600 < month.year < 2200 else None
    unpadded = "/" not in text and min(map(len, words)) < 2 and max(map(len, words)) < 3
    return None if unpadded else _first_fit(" ".join(words), _CERTAIN + ORDERS.get(order or "", ()))


@functools.lru_cache(2**15)
def _clock(text: str) -> datetime.datetime | None:
    text = re.sub(r"(utc|gmt)$", "Z", re.sub(r" |(utc|gmt)(?=[+-])", "", text)).upper()
    return _first_fit(text, (clock + zone for zone in ("", "%z") for clock in _CLOCKS))
