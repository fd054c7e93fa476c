"""A whole table as a matrix of features."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from vbdr._base.pytree import Pytree, static
from vbdr.estimator.features import columns
from vbdr.estimator.features.tables import Column, Table, TableLike, clean_name, read_table
from vbdr.estimator.notices import listed, warn

#: Columns by name or index. None stands for all.
ColumnChoice = str | int | Iterable[str | int] | None
_INDEX_NAMES = ("", "Unnamed: 0", "column_0")  # what pandas and Polars make of a blank header


class Encoder(Pytree):
    coders: tuple[columns.Coder, ...]
    named: bool = static()

    @classmethod
    def learn(
        cls, table: Table, y: Float[np.ndarray, "N P"], weights: Float[np.ndarray, " rows"]
    ) -> tuple["Encoder", np.ndarray]:
        """The encoder of the rows with positive weight, and those rows' features."""
        _check_header(table)
        kept = weights > 0
        learned = [
            columns.learn(Column(c.name, c.kind, c.values[kept]), y, weights[kept])
            for c in table.columns
        ]
        encoder = cls(tuple(coder for coder, _ in learned), table.named)
        return encoder, _matrix([f for _, features in learned for f in features], len(y))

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
        table = read_table(X, set(self.names) if self.named else None)
        found = table.columns
        if self.named and table.named:
            by_name = {column.name: column for column in found}
            absent = [name for name in self.names if name not in by_name]
            if absent:
                raise ValueError(
                    f"X lacks columns that were there in training: {listed(absent, 20)}."
                )
            found = [by_name[name] for name in self.names]
        elif len(found) != len(self.coders):
            raise ValueError(
                f"X has {len(found)} features, but DensityRegressor is expecting "
                f"{len(self.coders)} features as input."
            )
        elif self.named:
            warn("X has no column names, so its columns are taken in the order of training.")
        return found

    def encode(self, X: TableLike) -> Float[np.ndarray, "N F"]:
        found = self.match(X)
        features = [f for coder, c in zip(self.coders, found, strict=True) for f in coder.encode(c)]
        return _matrix(features, len(found[0].values))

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
        raise ValueError(
            f"{argument} has {item!r}, which is not the name or index of a column. "
            f"The columns are {listed(names, 20)}."
        )


def _matrix(features: list[np.ndarray], num_rows: int) -> Float[np.ndarray, "N F"]:
    return np.column_stack(features) if features else np.empty((num_rows, 0))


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
