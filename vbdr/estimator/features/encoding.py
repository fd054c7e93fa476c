"""A whole table as a matrix of features."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from vbdr.estimator.features import columns
from vbdr.estimator.features.reading.cells import Column
from vbdr.estimator.features.reading.tables import (
    Table,
    TableLike,
    check_fits_in_memory,
    clean_name,
    read_table,
)
from vbdr.estimator.notices import listed, warn
from vbdr.extend import Pytree, static

#: Columns by name or index. None stands for all.
ColumnChoice = str | int | Iterable[str | int] | None
_INDEX_NAMES = ("", "Unnamed: 0", "column_0")  # what pandas and Polars make of a blank header
_ENCODED = " or more once its categories, missing values and dates have theirs"


class Encoded(NamedTuple):
    """In NumPy, except in `to_jax`. See `Inputs` for the last two."""

    features: Any
    levels: Int[np.ndarray, "N C"]
    unknown: Any


@dataclass(frozen=True)
class Layout:
    """What the features are, by their positions.

    Among the C columns of categories, the M that have many levels come first.
    """

    sources: Int[np.ndarray, " F"]  # the column that each comes from
    numbers: Int[np.ndarray, " numbers"]  # dates among them, as days
    dates: Int[np.ndarray, " dates"]
    cycles: Int[np.ndarray, " cycles"]  # each one's sine, which its cosine follows
    level_means: Int[np.ndarray, "M P"]
    num_levels: tuple[int, ...]
    categories: Int[np.ndarray, " C"]  # the column that each comes from
    marks: Int[np.ndarray, " marks"]  # of missing values, in the columns that have few

    def features_of(self, category: int) -> Int[np.ndarray, " features"]:
        return np.flatnonzero(self.sources == self.categories[category])

    def varying_numbers(self, z: Float[np.ndarray, "N F"]) -> Int[np.ndarray, " varying"]:
        return self.numbers[np.ptp(z[:, self.numbers], axis=0) > 0]


class Encoder(Pytree):
    """`named` and `labels` are those of the training `Table`."""

    coders: tuple[columns.Coder, ...]
    named: bool = static()
    labels: tuple[object, ...] | None = static(default=None)

    @classmethod
    def learn(
        cls, table: Table, y: Float[np.ndarray, "N P"], weights: Float[np.ndarray, " N"]
    ) -> tuple["Encoder", Encoded]:
        """The encoder, and the training rows. Their levels' means have seen their own y."""
        _check_header(table)
        coders, arrays, width = [], [], 0
        for column in table.columns:
            coder, own = columns.learn(column, y, weights)
            width += len(coder.terms())
            check_fits_in_memory(len(y), width, _ENCODED)
            coders.append(coder)
            arrays.append(own)
        encoder = cls(tuple(coders), table.named, table.labels)
        return encoder, encoder.joined(arrays, len(y))

    def joined(self, arrays: Sequence[list[Any]], num_rows: int, xp: ModuleType = np) -> Encoded:
        """From each column's arrays."""
        features, unknown = [xp.zeros((num_rows, 0))], [none := xp.zeros(num_rows, bool)]
        for coder, own in zip(self.coders, arrays, strict=True):
            features += own[: (count := len(coder.terms()))]
            marks = [own[-1] if isinstance(coder, columns.Number) else none] * count
            if isinstance(coder, columns.Number) and coder.has_missing:
                marks[1] = none  # that the value is missing is known
            unknown += marks
        levels = [np.empty((num_rows, 0), int), *(arrays[i][-1] for i in self._categories())]
        return Encoded(xp.column_stack(features), np.column_stack(levels), xp.stack(unknown)[1:].T)

    def _categories(self) -> dict[int, columns.Category]:
        found = [pair for pair in enumerate(self.coders) if isinstance(pair[1], columns.Category)]
        return dict(sorted(cast(Any, found), key=lambda pair: not pair[1].has_many_levels))

    def layout(self) -> Layout:
        numbers, dates, means, first = [], [], [], 0
        cycles: list[int] = []
        marks: list[int] = []
        for coder in self.coders:
            end = first + len(coder.terms())
            if isinstance(coder, columns.Number):
                numbers.append(first)
                marks += [first + 1] * (coder.has_missing and coder.few_missing)
            if isinstance(coder, columns.Date):
                dates.append(first)
                cycles.extend(range(end - 2 * len(coder.cycles), end, 2))
            if isinstance(coder, columns.Category) and coder.has_many_levels:
                means.append(range(first, end))
            first = end
        level_means = np.array(means, int) if means else np.empty((0, 1), int)
        return Layout(
            self.sources,
            np.array(numbers, int),
            np.array(dates, int),
            np.array(cycles, int),
            level_means,
            tuple(len(coder.levels) for coder in self._categories().values()),
            np.array(list(self._categories()), int),
            np.array(marks, int),
        )

    @property
    def names(self) -> list[str]:
        return [coder.name for coder in self.coders]

    @property
    def terms(self) -> list[str]:
        return [term for coder in self.coders for term in coder.terms()]

    @property
    def sources(self) -> Int[np.ndarray, " F"]:
        """The column that each feature comes from."""
        return np.array([i for i, coder in enumerate(self.coders) for _ in coder.terms()], int)

    def match(self, X: TableLike) -> list[Column]:
        """The columns of X in the order of training: by name if both have names."""
        names, table = self.names, read_table(X, set(self.names) if self.named else None)
        found = list(table.columns)
        # Labels that count from 0 still name their columns, if both frames have just those.
        own = [clean_name(label) for label in table.labels or ()]
        trained = [clean_name(label) for label in self.labels or ()]
        if self.named != table.named and own and sorted(own) == sorted(trained):
            found = [found[own.index(name)] for name in trained]
        elif self.named and table.named:
            by_name = {column.name: column for column in found}
            absent = [name for name in names if name not in by_name]
            if absent:
                raise ValueError(
                    f"X lacks columns that were there in training: {listed(absent, 20)}."
                )
            found = [by_name[name] for name in names]
        elif len(found) != len(self.coders):
            raise ValueError(
                f"X has {len(found)} features, but DensityRegressor is expecting "
                f"{len(self.coders)} features as input."
            )
        elif self.named and any(isinstance(label, str) for label in self.labels or ()):
            warn("X has no column names, so its columns are taken in the order of training.")
        return [column.replace(name=name) for column, name in zip(found, names, strict=True)]

    def as_trained(self, X: TableLike) -> Table:
        return Table(tuple(self.match(X)), self.named, self.labels)

    def encode(self, X: TableLike) -> Encoded:
        found = self.match(X)
        check_fits_in_memory(len(found[0].values), len(self.terms), _ENCODED)
        arrays = [coder.encode(column) for coder, column in zip(self.coders, found, strict=True)]
        return self.joined(arrays, len(found[0].values))

    def choose(self, argument: str, chosen: ColumnChoice) -> Bool[np.ndarray, " F"]:
        """A mask of the features that come from the columns `chosen` by name or index."""
        if chosen is None:
            return np.ones(len(self.sources), bool)
        items = [chosen] if isinstance(chosen, str | int | np.integer) else chosen
        return np.isin(self.sources, [self.position(argument, item) for item in items])

    def position(self, argument: str, item: str | int | np.integer) -> int:
        names = self.names
        if isinstance(item, str) and clean_name(item) in names:
            return names.index(clean_name(item))
        if not isinstance(item, bool | np.bool_) and item in range(-len(names), len(names)):
            return int(item) % len(names)
        for known in (names, [f"x{index}" for index in range(len(names))]):
            if clean_name(item) in known:
                return known.index(clean_name(item))
        raise ValueError(
            f"{argument} has {item!r}, which is not the name or index of a column. "
            f"The columns are {listed(names, 20)}."
        )


def _check_header(table: Table) -> None:
    names = [column.name for column in table.columns]
    for separator in ";\t":
        if len(names) <= 2 and separator in names[0] and table.columns[0].kind == "text":
            raise ValueError(
                f"Column {names[0]!r} looks like several columns read as one. "
                f"Read the file with the separator {separator!r}."
            )
    for column in table.columns:
        if column.name in _INDEX_NAMES and column.kind == "number":
            steps = np.diff(np.sort(column.values))
            if len(steps) and (steps >= 1).all():
                warn(f"Column {column.name!r} looks like a saved row index. Drop it if it is one.")
