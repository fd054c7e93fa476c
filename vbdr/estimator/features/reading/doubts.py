"""Warnings about a column that may hold dates, but is not read as the dates that it may mean."""

import datetime
import re
from collections.abc import Mapping, Sequence

import numpy as np
from dateutil import parser

from vbdr.estimator.notices import warn

_YEAR, _MONTH, _DAY = r"(1[89]|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_HOUR = r"([01]\d|2[0-3])"
#: Each form, and how many distinct values must all have it before chance is ruled out.
_DIGITS = {
    "YYYYMMDD": (_YEAR + _MONTH + _DAY, 3),
    "YYYYMMDDhh": (_YEAR + _MONTH + _DAY + _HOUR + r"([0-5]\d){0,2}", 3),
    "DDMMYYYY": (f"({_DAY}|[1-9]){_MONTH}{_YEAR}", 5),
    "MMDDYYYY": (f"({_MONTH}|[1-9]){_DAY}{_YEAR}", 5),
    "YYYYMM": (rf"{_YEAR}\.?{_MONTH}", 6),
    "YYMMDD": (r"\d\d?" + _MONTH + _DAY, 20),
    "YYYYWW": (_YEAR + r"(0[1-9]|[1-4]\d|5[0-3])", 54),
    "YYYYDDD": (_YEAR + r"(?!000)([0-2]\d\d|3[0-5]\d|36[0-6])", 367),
    "YYYYQ": (_YEAR + "[1-4]", 8),
}
_PART = r"(q[1-4]|h[12]|[mw]\d\d?)"
_PERIOD = re.compile(rf"{_PART}\W+\d\d(\d\d)?|(fy)?(\d\d\W?[qh][1-4]|\d{{4}}\W?{_PART})")
_SAMPLE = 50  # labels; the parser takes a tenth of a millisecond for each


def warn_if_date_numbers(name: str, values: np.ndarray) -> None:
    """Dates such as 20230131 jump at the end of each month, which ruins a forecast."""
    values = values[~np.isnan(values)]
    if len(values) and values.min() > 1800 and values.max() < 1e14:
        distinct = np.unique(values)
        if _form(distinct[:: 1 + len(distinct) // 1000], len(distinct)):
            _warn_of_digits(name, _form(distinct, len(distinct)), f"{distinct[0]:.15g}", "numbers")


def _form(cells: Sequence[str] | np.ndarray, count: int) -> str | None:
    def text(cell: str | float) -> str:
        if isinstance(cell, str) or cell != round(cell, 2):
            return str(cell)
        return f"{cell:.2f}".removesuffix(".00")

    for form, (pattern, least) in _DIGITS.items():
        if count >= least and all(re.fullmatch(pattern, text(cell)) for cell in cells):
            return form
    return None


def _warn_of_digits(name: str, form: str | None, example: str, reading: str) -> None:
    if form:
        warn(
            f"Column {name!r} is read as {reading}, but every value, such as {example}, could be a "
            f"date written as {form}. If they are dates, parse them first, for example with "
            "pandas.to_datetime(column.astype(str), format=...)."
        )


def warn_if_date_labels(name: str, texts: Sequence[str], many: bool) -> None:
    """`texts` are distinct, in lower case, and about to become categories."""
    if len(texts) < 3:
        return
    _warn_of_digits(name, _form(texts, len(texts)), repr(texts[0]), "categories")
    some = texts[:: 1 + len(texts) // _SAMPLE]
    # A few labels such as 1-5 and 6-10 are more likely ranges.
    named = lambda text: many or re.search(r"[a-z]{3}", text)
    dated = [t for t in some if _PERIOD.fullmatch(t) or (named(t) and _date_parts(t) >= 2)]
    if len(dated) >= 0.9 * len(some):
        warn(
            f"Column {name!r} is read as categories, but its values, such as {dated[0]!r}, look "
            "like dates in a form with more than one reading. Parse them first, for example with "
            "pandas.to_datetime(column, format=...), or give the column a categorical type."
        )


def _date_parts(text: str) -> int:
    """How many of the year, the month and the day the text states."""
    if text.isdigit():
        return 0
    defaults = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 15)
    try:
        first, second = (parser.parse(text, default=d, ignoretz=True) for d in defaults)
    except (ValueError, ArithmeticError):
        return 0
    same = np.equal(first.timetuple()[:3], second.timetuple()[:3])
    return int(same.sum()) * (1800 < first.year < 2100)


def warn_if_century_unclear(name: str, parsed: Mapping[str, datetime.datetime | None]) -> None:
    """Python reads a year of two digits as one from 1969 to 2068."""
    short = {m.year: text for text, m in parsed.items() if m and f"{m.year:04}" not in text}
    if not short:
        return
    years = np.array(sorted(short))
    closer_otherwise = np.diff(years).max(initial=0) > 100 - np.ptp(years)
    if closer_otherwise or years[-1] > datetime.date.today().year + 10:
        warn(
            f"Column {name!r} has years of two digits, which do not tell the century: "
            f"{short[years[-1]]!r} is read as {years[-1]}. If that is wrong, write the years in "
            "full."
        )
