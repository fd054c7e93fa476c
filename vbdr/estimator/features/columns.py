"""How each kind of column becomes numeric features."""

import abc
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

from vbdr._base.numerics import namespace
from vbdr.estimator.features.levels import level_means
from vbdr.estimator.features.missing_codes import find_codes
from vbdr.estimator.features.reading import text, zones
from vbdr.estimator.features.reading.cells import Column
from vbdr.estimator.features.scaling import weighted_quantile
from vbdr.estimator.notices import listed, warn
from vbdr.extend import Pytree, static

_CYCLES = {"day": 1.0, "week": 7.0, "year": 365.2425}
_FEW_MISSING = 100  # rows; from fewer, a fit learns intervals that are too narrow
_DISTINCT = 1e-3  # the chance that spellings of one label would differ so much in y


class Coder(Pytree, abc.ABC):
    """A column's encoding, as learned from the training rows."""

    name: str = static()

    @abc.abstractmethod
    def terms(self) -> list[str]:
        """The names of the features."""

    @abc.abstractmethod
    def encode(self, column: Column) -> list[np.ndarray]:
        """An array for each term, and last a category's codes, or where a number is unknown."""


class Ignored(Coder):
    def terms(self) -> list[str]:
        return []

    def encode(self, column: Column) -> list[np.ndarray]:
        return []


class Number(Coder):
    """The value, with missing ones filled by the median and marked by an indicator.

    The `codes`, such as −999, are missing too. If there were `few_missing`, a fit cannot learn how
    much less it knows of such a row.
    """

    fill: float = static()
    has_missing: bool = static()
    decimal_mark: str | None = static(default=None)
    codes: tuple[float, ...] = static(default=())
    few_missing: bool = static(default=True)

    def terms(self) -> list[str]:
        return [self.name] + [f"{self.name} is missing"] * self.has_missing

    def read(self, column: Column) -> Float[np.ndarray, " N"]:
        return text.as_numbers(column, self.decimal_mark).values

    def encode(self, column: Column) -> list[np.ndarray]:
        _refuse_infinite(self.name, values := self.read(column))
        if not self.has_missing and (count := np.isnan(values).sum()):
            warn(f"Column {self.name!r} has {count} missing values, and had none in training.")
        return self.features(values)

    def features(self, values: Any) -> list[Any]:
        xp = namespace(values)
        missing = xp.isnan(values)
        for code in self.codes:
            missing |= abs(values - code) < 1e-6 * abs(code)
        marks = [missing.astype(values.dtype)] * self.has_missing
        return [xp.where(missing, self.fill, values), *marks, missing & self.few_missing]


class Date(Number):
    """Days since 1970, and the phase of each cycle that the training rows go through.

    All are on the clock of the training `zone`.
    """

    cycles: tuple[str, ...] = static(default=())
    orders: tuple[str, ...] = static(default=())
    zone: str | None = static(default=None)

    def terms(self) -> list[str]:
        waves = [
            f"{self.name}: {wave}({cycle})" for cycle in self.cycles for wave in ("sin", "cos")
        ]
        return [f"{self.name} (days)", *super().terms()[1:], *waves]

    def read(self, column: Column) -> Float[np.ndarray, " N"]:
        column = text.as_dates(column, self.orders)
        if "day" in self.cycles:
            zones.refuse_unlike(column, self.zone)
        return zones.on_clock(column, self.zone)

    def features(self, days: Any) -> list[Any]:
        *features, unknown = super().features(days)
        phases = (2 * np.pi * (days / _CYCLES[cycle] % 1) for cycle in self.cycles)
        waves = (np.nan_to_num(wave(p)).round(9) for p in phases for wave in (np.sin, np.cos))
        return [*features, *waves, unknown]


class Category(Coder):
    """A row of `table` per level, and a last row, their average, for levels not seen before.

    It is `exact` if letter case matters, as in Aa and AA.
    """

    levels: tuple[str | None, ...] = static()
    names: tuple[str, ...] = static()
    table: Float[np.ndarray, "levels F"]
    exact: bool = static(default=False)

    def terms(self) -> list[str]:
        return list(self.names)

    def encode(self, column: Column) -> list[np.ndarray]:
        labels, codes = text.factorize(column, self.level_of)
        known = {level: index for index, level in enumerate(self.levels)}
        unseen = sorted({level for level in labels if level not in known}, key=str)
        if unseen:
            warn(
                f"Column {self.name!r} has categories not seen in training: {listed(unseen)}. "
                "Each is predicted as the average one, with the spread between categories added."
            )
        return self.look_up(np.array([known.get(level, -1) for level in labels])[codes])

    def level_of(self, value: object) -> str | None:
        return text.spelling(value) if self.exact else text.label(value)

    def look_up(self, codes: Int[np.ndarray, " N"]) -> list[np.ndarray]:
        return [*self.table[codes].T, codes]

    @property
    def has_many_levels(self) -> bool:
        """Then its features are each level's mean response, and not indicators."""
        return len(self.levels) > text.FEW_LEVELS


def learn(
    column: Column, y: Float[np.ndarray, "N P"], weights: Float[np.ndarray, " N"]
) -> tuple[Coder, list[np.ndarray]]:
    """A column's encoding, and its features on the training rows. `y` is standardised, `[N, P]`."""
    column, reading = text.interpret(column)
    if column.kind in ("text", "category"):
        category, levels = _learn_category(column, y, weights)
        return category, category.look_up(levels) if isinstance(category, Category) else []
    _refuse_infinite(column.name, column.values)
    codes = find_codes(column.values) if column.kind == "number" else ()
    if codes:
        shown = ", ".join(f"{code:g}" for code in codes)
        warn(f"In column {column.name!r}, {shown} is taken as a code for a missing value.")
    present = ~np.isnan(column.values) & ~np.isin(column.values, codes)
    if not present.any():
        return Ignored(column.name), []
    values, has_missing = column.values[present], not present.all()
    fill = float(weighted_quantile(values, weights[present], 0.5))
    few = bool(weights[~present].sum() < min(_FEW_MISSING, weights.sum() / 2))
    coder = Number(column.name, fill, has_missing, reading.decimal_mark, codes, few)
    if column.kind == "date":
        moments = np.unique(values)
        spacing = np.diff(moments).min(initial=np.inf)
        cycles = tuple(
            c for c, days in _CYCLES.items() if 2 * spacing <= days <= 1.1 * np.ptp(moments)
        )
        zone = zones.zone_of(column)
        coder = Date(**vars(coder), cycles=cycles, orders=reading.date_orders, zone=zone)
    return coder, coder.features(column.values)


def _refuse_infinite(name: str, values: np.ndarray) -> None:
    if np.isinf(values).any():
        raise ValueError(
            f"Column {name!r} has {np.isinf(values).sum()} infinite values. "
            "Replace them with NaN to have them treated as missing."
        )


def _learn_category(
    column: Column, y: Float[np.ndarray, "N P"], weights: Float[np.ndarray, " N"]
) -> tuple[Coder, Int[np.ndarray, " N"]]:
    merged = _merged(column)
    exact = bool(merged) and (column.kind == "category" or _differ(column, y[:, 0]))
    labels, codes = text.factorize(column, text.spelling if exact else text.label)
    levels = tuple(sorted(set(labels), key=lambda level: (level is None, level)))
    position = {level: index for index, level in enumerate(levels)}
    codes = np.array([position[level] for level in labels])[codes]
    sizes = np.bincount(codes, weights)
    present = np.array([level is not None for level in levels])[codes].sum()
    if len(levels) > text.FEW_LEVELS and len(levels) > present / 2:
        warn(
            f"Column {column.name!r} has {len(levels)} different values in {present} rows, like an "
            "ID or free text, so it is ignored. Drop it, or group its values into categories."
        )
        return Ignored(column.name), codes

    if merged and not exact:
        warn(
            f"In column {column.name!r}, {listed(merged[0])} are read as one category, since y "
            "does not differ between them. To keep them apart, give the column a categorical type."
        )
    if len(levels) <= text.FEW_LEVELS:
        shown = _spellings(column, levels, codes)
        others = [index for index in range(len(levels)) if index != sizes.argmax()]
        names = tuple(f"{column.name}: {shown[i]} vs {shown[sizes.argmax()]}" for i in others)
        table = np.vstack([np.eye(len(levels)), sizes / sizes.sum()])[:, others]
        return Category(column.name, levels, names, table, exact), codes

    names = tuple(f"{column.name}: mean response" + f" {p}" * (p > 0) for p in range(y.shape[1]))
    table = level_means(codes, y, weights, len(levels))
    return Category(column.name, levels, names, table, exact), codes


def _merged(column: Column) -> list[list[str]]:
    """The sets of spellings that share a label, other than those of a missing value."""
    forms = defaultdict(set)
    for value in set(column.values) if column.values.dtype == object else ():
        if isinstance(value, str) and (label := text.label(value)) is not None:
            forms[label].add(str(text.spelling(value)))
    return sorted(sorted(found) for found in forms.values() if len(found) > 1)


def _differ(column: Column, y: Float[np.ndarray, " N"]) -> bool:
    """Whether telling spellings apart explains clearly more of y, by an F-test."""

    def misfit(read: Callable[[object], str | None]) -> tuple[float, int]:
        labels, codes = text.factorize(column, read)
        codes = np.unique(list(map(str, labels)), return_inverse=True)[1][codes]
        errors = y - (np.bincount(codes, y) / np.bincount(codes))[codes]
        return errors @ errors + 1e-12, len(y) - codes.max() - 1

    (joined, more), (apart, df) = misfit(text.label), misfit(text.spelling)
    return bool(stats.f.sf((joined / apart - 1) * df / (more - df), more - df, df) < _DISTINCT)


def _spellings(column: Column, levels: tuple[str | None, ...], codes: np.ndarray) -> list[str]:
    """Each level as it is most often written."""
    shown = []
    for index, level in enumerate(levels):
        forms = Counter(" ".join(str(value).split()) for value in column.values[codes == index])
        shown.append("missing" if level is None else forms.most_common(1)[0][0])
    return shown
