"""Dates written as text. `strptime` does the parsing, and refuses what it cannot read exactly."""

import datetime
import functools
import re
from collections.abc import Iterable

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
_ORNAMENT = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|(?<=\d)(st|nd|rd|th)\b")


def parse(text: str, order: str | None) -> datetime.datetime | None:
    """`text` is in lower case. With no `order`, only a date that needs none is read."""
    try:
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
