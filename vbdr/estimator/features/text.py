"""What a text column really holds: numbers, dates or labels."""

import datetime
import numbers
import re
import unicodedata
from typing import Any

import numpy as np

from vbdr.estimator.features.tables import Column, from_array, with_none
from vbdr.estimator.notices import listed

_BLANKS = {"", "nan", "n/a", "#n/a", "<na>", "null"}
# These mean "missing" among numbers, but may be real labels: "none", or Namibia's "NA".
_GAPS = _BLANKS | {"na", "none", "nat", "-", "--", "?", ".", "missing", "unknown"}
_EXPONENT = r"(e[+-]?\d+)?"
_STYLES = {
    ".": re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([, ']\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}|[+-]?inf"
    ),
    ",": re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([. ']\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}|[+-]?inf"),
}
_WITH_UNIT = re.compile(r"[+-]?[$€£¥] ?[+-]?[\d.,' ]+|[+-]?\d[\d.,' ]*(%|[$€£¥]|°?[a-z]{1,3})")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([t ]\d\d:\d\d.*)?")
_OTHER_DATE = re.compile(
    r"\d{1,4}([/. -])(\d{1,2}|[a-z]{3,9})\1\d{1,4}([t ]\d.*)?"  # 01/02/2024, 1 feb 2024
    r"|[a-z]{3,9}\.? \d\d?, \d{4}"  # feb 1, 2024
    r"|\d\d?:\d\d(:\d\d)?"
)
FEW_LEVELS = 20


def label(value: object) -> str | None:
    """A cell's text, without stray spaces or letter case. 3 and 3.0 are one label."""
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, numbers.Real):
        return str(int(float(value))) if float(value).is_integer() else repr(float(value))
    text = unicodedata.normalize("NFKC", str(value)).replace("\u2212", "-")
    text = " ".join(text.split()).casefold()
    return None if text in _BLANKS else text


def factorize(column: Column) -> tuple[list[str | None], np.ndarray]:
    """The labels of a column's distinct cells, and each row's index into them."""
    values = column.values if column.values.dtype == object else with_none(column.values)
    seen: dict[Any, int] = {}
    codes = np.fromiter((seen.setdefault(value, len(seen)) for value in values), int, len(values))
    return [label(value) for value in seen], codes


def interpret(column: Column) -> tuple[Column, str | None]:
    """A text column as numbers or dates if it holds them, with the decimal mark that it uses."""
    if column.kind != "text":
        return column, None
    texts = sorted({t for t in factorize(column)[0] if t is not None and t not in _GAPS})
    if texts and all(_ISO_DATE.fullmatch(text) for text in texts):
        return as_dates(column), None
    marks = _marks(texts)
    if marks and not _are_codes(texts):
        mark = _decide_mark(column.name, texts, marks)
        return as_numbers(column, mark), mark
    if len(texts) > FEW_LEVELS:
        _refuse_disguises(column.name, texts)
    return column, None


def _marks(texts: list[str]) -> list[str]:
    return [mark for mark, style in _STYLES.items() if all(map(style.fullmatch, texts))]


def _are_codes(texts: list[str]) -> bool:
    """Postcodes and the like: digits of one length, some with a leading zero."""
    padded = len({len(text) for text in texts}) == 1 and all(map(str.isdigit, texts))
    return padded and len(texts[0]) > 2 and texts[0].startswith("0")


def _decide_mark(name: str, texts: list[str], marks: list[str]) -> str | None:
    if len(marks) == 1:
        return marks[0]
    commas = [text for text in texts if "," in text]
    if commas:
        raise ValueError(
            f"Column {name!r} holds numbers as text, and in {commas[0]!r} the comma may mark "
            "decimals or thousands. Read the file with decimal=',' or thousands=','."
        )
    return "." if any("." in text for text in texts) else None


def _refuse_disguises(name: str, texts: list[str]) -> None:
    share = lambda pattern: np.mean([bool(pattern.fullmatch(text)) for text in texts])
    plain = max(_STYLES.values(), key=share)
    strays = [text for text in texts if not plain.fullmatch(text)]
    if strays and (share(plain) >= 0.5 or share(_WITH_UNIT) >= 0.8):
        raise ValueError(
            f"Column {name!r} looks like numbers stored as text, but has {listed(strays, 3)}. "
            "Convert it to numbers, or give it a categorical type if its values are labels."
        )
    if share(_OTHER_DATE) >= 0.8:
        raise ValueError(
            f"Column {name!r} looks like dates or times as text, such as {texts[0]!r}, whose "
            "order of fields is not certain. Parse it first, for example with pandas.to_datetime."
        )


def as_numbers(column: Column, mark: str | None = None) -> Column:
    if column.kind == "number":
        return column
    if column.kind == "date":
        raise ValueError(f"Column {column.name!r} should hold numbers, but holds dates.")
    labels, codes = factorize(column)
    texts = [text for text in labels if text is not None and text not in _GAPS]
    marks = _marks(texts)
    if not marks:
        readable = lambda text: any(style.fullmatch(text) for style in _STYLES.values())
        strays = [text for text in texts if not readable(text)] or texts
        raise ValueError(
            f"Column {column.name!r} should hold numbers, but has {listed(strays, 3)}."
        )
    mark = mark if mark in marks else _decide_mark(column.name, texts, marks) or "."
    table = str.maketrans({"'": "", " ": "", ".": "", ",": ""} | {mark: "."})  # type: ignore[arg-type]
    parsed = {text: float(text.translate(table)) for text in texts}
    return Column(
        column.name, "number", np.array([parsed.get(t or "") for t in labels], float)[codes]
    )


def as_dates(column: Column) -> Column:
    if column.kind == "date":
        return column
    labels, codes = factorize(column)
    try:
        if column.kind == "number" and any(labels):
            raise ValueError("it holds numbers")
        parse = datetime.datetime.fromisoformat
        moments = [None if t is None or t in _GAPS else parse(t.upper()) for t in labels]
    except ValueError as error:
        raise ValueError(f"Column {column.name!r} should hold dates, but {error}.") from None
    return Column(column.name, "date", from_array(column.name, np.array(moments)).values[codes])
