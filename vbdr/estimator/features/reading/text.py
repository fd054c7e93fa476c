"""What a text column really holds: numbers, dates or labels."""

import datetime
import functools
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from vbdr.estimator.features.reading import dates
from vbdr.estimator.features.reading.cells import Column, from_moments, with_none

_BLANKS = {"", "nan", "n/a", "#n/a", "<na>", "null"}
# These mean "missing" among numbers, but may be real labels: "none", or Namibia's "NA".
_MISSING = _BLANKS | {"na", "none", "nat", "-", "--", "?", ".", "missing", "unknown"}
_EXPONENT = r"(e[+-]?\d+)?"
_STYLES = {
    ".": re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([, ']\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}|[+-]?inf"
    ),
    ",": re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([. ']\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}|[+-]?inf"),
}
_WITH_UNIT = re.compile(r"[+-]?[$€£¥] ?[+-]?[\d.,' ]+|[+-]?\d[\d.,' ]*(%|[$€£¥]|°?[a-z]{1,3})")
_OTHER_DATE = re.compile(
    r"\d{1,4}([/. -])(\d{1,2}|[a-z]{3,9})\1\d{1,4}([t ]\d.*)?|\d\d?:\d\d(:\d\d)?"
    r"|\d\d?\.?( [^\W\d]+\.?,?){1,3} \d{4}|\d{4}[年년] ?\d\d?[月월].*"  # in another language
)
_MONTH, _PART = f"({'|'.join(dates.MONTH_NAMES)})", "(q[1-4]|h[12])"
_PERIOD = re.compile(
    rf"({_MONTH}\W*|{_PART}\W+)\d\d?(\d\d)?|(fy)?\d\d?(\d\d)?\W*({_MONTH}|{_PART})"
    r"|\d{4}\W?[mw]\d\d?|(0\d|1[0-2])/\d\d"
)
_STRAY_ROWS = 2  # so few cells that differ from all the others are slips, and not a category
_LATEST = datetime.date.today().year + 10  # a later year may well be a century too late
FEW_LEVELS = 20  # more indicators would crowd the plain mixture


def label(value: object) -> str | None:
    """A cell's text, without stray spaces or letter case. 3 and 3.0 are one label."""
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return str(int(float(value))) if float(value).is_integer() else repr(float(value))
    text = unicodedata.normalize("NFKC", str(value)).replace("\u2212", "-")
    text = " ".join(text.split()).casefold()
    return None if text in _BLANKS else text


def spelling(value: object) -> str | None:
    """As `label`, but only texts that look the same, stray spaces apart, become one."""
    if not isinstance(value, str):
        return label(value)
    return " ".join(unicodedata.normalize("NFC", value).split()) or None


def factorize(
    column: Column, read: Callable[[object], str | None] = label
) -> tuple[list[str | None], np.ndarray]:
    """The labels of a column's distinct cells, and each row's index into them."""
    values = column.values if column.integers is None else column.integers
    values = values if values.dtype == object else with_none(values)
    seen: dict[Any, int] = {}
    codes = np.fromiter((seen.setdefault(value, len(seen)) for value in values), int, len(values))
    return [read(value) for value in seen], codes


class Reading(NamedTuple):
    """How a column's text is read. It is fixed at fitting."""

    decimal_mark: str | None = None  # it is "" if no cell had one
    date_orders: tuple[str, ...] = ()  # those that fit; several only if they agree


def interpret(column: Column) -> tuple[Column, Reading]:
    """The column as numbers or dates, if it holds them. Two readings are an error."""
    column, reading = _interpret(column)
    if column.kind == "number" and dates.are_digits(column.name, column.values):
        return as_dates(column, dates.DIGITS), Reading(None, dates.DIGITS)
    return column, reading


def _interpret(column: Column) -> tuple[Column, Reading]:
    large = column.integers
    if large is not None and 2 * len(np.unique(column.values)) <= len(set(large)) + 1:
        # They are labels, since float64 would run most of them together.
        return column.replace(kind="category", values=large), Reading()
    if column.kind != "text":
        return column, Reading()
    texts = _texts(factorize(column)[0])
    marks = _marks(texts)
    if marks and _are_codes(texts):
        dates.are_digits(column.name, np.array(texts, float))
    elif marks:
        mark = _decide_mark(column.name, texts, marks)
        return as_numbers(column, mark), Reading(mark)
    orders = () if marks else _orders(texts, dates.ORDERS)
    # A few labels such as 10-11-12 are more likely sizes than dates.
    few = len(orders) > 1 and len(texts) <= FEW_LEVELS
    doubtful = few and not re.search(r"\d{4}|[a-z]{3}", texts[0])
    if orders and not doubtful:
        return as_dates(column, orders), Reading(None, orders)
    if not marks and not orders:
        _refuse_disguises(column, texts)
    return column, Reading()


def _texts(labels: list[str | None]) -> list[str]:
    return sorted({text for text in labels if text is not None and text not in _MISSING})


def _orders(texts: list[str], candidates: Iterable[str]) -> tuple[str, ...]:
    fitting = tuple(o for o in candidates if all(dates.parse(text, o) for text in texts))
    if len(fitting) == len(dates.ORDERS) and all(dates.parse(text, None) for text in texts):
        return fitting
    return tuple(order for order in fitting if order != "year first") or fitting


def _marks(texts: list[str]) -> list[str]:
    return [mark for mark, style in _STYLES.items() if all(map(style.fullmatch, texts))]


def _are_codes(texts: list[str]) -> bool:
    """Postcodes and the like: digits of one length with leading zeros, or too many for a float."""
    padded = len({len(text) for text in texts}) == 1 and all(map(str.isdigit, texts))
    long = all(map(str.isdigit, texts)) and max(map(len, texts), default=0) > 15
    return long or (padded and len(texts[0]) > 2 and texts[0].startswith("0"))


def _decide_mark(name: str, texts: list[str], marks: list[str], whole: bool = False) -> str:
    """`whole` says that the column's earlier cells had no mark."""
    if len(marks) == 1:
        return marks[0]
    commas = [text for text in texts if "," in text]
    if commas:
        raise ValueError(
            f"Column {name!r} holds numbers as text, and in {commas[0]!r} the comma may mark "
            "decimals or thousands. Read the file with decimal=',' or thousands=','."
        )
    dotted = [text for text in texts if "." in text]
    # If every cell has a point, the two readings differ only in their unit.
    if dotted and (whole or any(text.strip("+-").isdigit() and int(text) for text in texts)):
        raise ValueError(
            f"Column {name!r} holds numbers as text, and in {dotted[0]!r} the point may mark "
            "decimals or thousands. Convert it to numbers, or read the file with thousands='.'."
        )
    return "." if dotted else ""


def _failing(column: Column, fits: Callable[[str], object]) -> np.ndarray:
    """A mask of the rows whose text, missing values apart, does not fit."""
    labels, codes = factorize(column)
    return np.array([t is not None and t not in _MISSING and not fits(t) for t in labels])[codes]


def _refuse_disguises(column: Column, texts: list[str]) -> None:
    some, many = texts[:: 1 + len(texts) // 200], len(texts) > FEW_LEVELS
    share = lambda fits: np.mean([bool(fits(text)) for text in some])
    number = max((style.fullmatch for style in _STYLES.values()), key=share)
    date = max((functools.partial(dates.parse, order=order) for order in dates.ORDERS), key=share)
    for kind, fits in (("numbers", number), ("dates", date)):
        with_unit = kind == "numbers" and many and share(_WITH_UNIT.fullmatch) >= 0.8
        if share(fits) >= 0.5 or with_unit:
            strays = _failing(column, fits)
            if strays.any() and (many or strays.sum() <= min(_STRAY_ROWS, len(strays) / 20)):
                raise ValueError(
                    f"Column {column.name!r} looks like {kind} stored as text, but has "
                    f"{column.quote(strays)}. Correct those cells, or give the column a "
                    "categorical type if its values are labels."
                )
    other = many and share(_OTHER_DATE.fullmatch) >= 0.8
    if other or (len(texts) > 2 and share(_PERIOD.fullmatch) >= 0.9):
        raise ValueError(
            f"Column {column.name!r} looks like dates or times as text, such as {texts[0]!r}, in "
            "a form with no sure reading. Parse it first, as with pandas.to_datetime or "
            "to_timedelta, or give the column a categorical type if its values are labels."
        )


def as_numbers(column: Column, mark: str | None = None) -> Column:
    if column.kind == "number":
        return column
    if column.kind == "date":
        raise ValueError(f"Column {column.name!r} should hold numbers, but holds dates.")
    labels, codes = factorize(column)
    texts = [text for text in labels if text is not None and text not in _MISSING]
    marks = _marks(texts)
    if not marks:
        masks = (_failing(column, style.fullmatch) for style in _STYLES.values())
        strays = column.quote(min(masks, key=np.count_nonzero))
        raise ValueError(f"Column {column.name!r} should hold numbers, but has {strays}.")
    if mark not in marks:
        mark = _decide_mark(column.name, texts, marks, mark == "") or "."
    table = str.maketrans({"'": "", " ": "", ".": "", ",": ""} | {mark: "."})  # type: ignore[arg-type]
    parsed = {text: float(text.translate(table)) for text in texts}
    return Column(
        column.name, "number", np.array([parsed.get(t or "") for t in labels], float)[codes]
    )


def as_dates(column: Column, orders: tuple[str, ...] = ()) -> Column:
    """`orders` are those that fitted in training, if there the column was text."""
    if column.kind == "date":
        return column
    labels, codes = factorize(column)
    texts, candidates = _texts(labels), orders or dates.ORDERS
    if column.kind == "number" and texts and orders != dates.DIGITS:
        raise ValueError(f"Column {column.name!r} should hold dates, but it holds numbers.")
    fitting = _orders(texts, candidates)
    if not fitting:
        masks = (
            _failing(column, functools.partial(dates.parse, order=order)) for order in candidates
        )
        reading = f" that are written {orders[0]}" if len(orders) == 1 else ""
        raise ValueError(
            f"Column {column.name!r} should hold dates{reading}, but has "
            f"{column.quote(min(masks, key=np.count_nonzero))}."
        )
    first, *others = ({text: dates.parse(text, order) for text in texts} for order in fitting[:2])
    for text in texts:
        if others and first[text] != others[0][text]:
            raise ValueError(
                f"Column {column.name!r} holds dates with two readings: {text!r} is "
                f"{first[text]:%Y-%m-%d} if {fitting[0]}, and {others[0][text]:%Y-%m-%d} if "
                f"{fitting[1]}. Parse it first, for example with pandas.to_datetime(dayfirst=...)."
            )
    for text, moment in first.items():  # Python reads two digits as a year from 1969 to 2068
        if moment and moment.year > _LATEST and str(moment.year) not in text:
            raise ValueError(
                f"Column {column.name!r} has years of two digits, which do not tell the century: "
                f"{text!r} may be in {moment.year} or {moment.year - 100}. Write the years in full."
            )
    distinct = np.unique(codes, return_index=True)[1]
    moments = np.array([first.get(text or "") for text in labels], object)
    return from_moments(column.take(distinct), moments).take(codes).replace(rows=column.rows)
