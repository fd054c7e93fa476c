"""Rows that vary one column and hold the others at a typical value, for plots."""

from collections import Counter
from typing import Any, NamedTuple, cast

import numpy as np

from vbdr._base.pipelines import as_table, rearranged
from vbdr.estimator.features.columns import Date, Ignored, Number
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.reading import text, zones
from vbdr.estimator.features.reading.cells import Column
from vbdr.estimator.features.reading.tables import Table, TableLike, read_table
from vbdr.predictive.estimators import DensityEstimator, unwrap

_POINTS, _MOST_LEVELS = 200, 20  # what a plot can show


class Profile(NamedTuple):
    """`table` is as it reaches `regressor`. For categories, `grid` holds their names."""

    label: str
    grid: np.ndarray
    observed: np.ndarray
    regressor: DensityEstimator
    table: TableLike


def profile(
    estimator: object, X: TableLike, feature: int | str, categories: bool = False
) -> Profile:
    regressor, reaching = unwrap(estimator, X)
    encoder = cast(Any, regressor)._require_fit().encoder if reaching is X else _own_columns(X)
    columns, index = encoder.match(X), encoder.position("feature", feature)
    coder = encoder.coders[index]
    if not isinstance(coder, Number) and not categories:
        raise ValueError(
            f"feature {coder.name!r} is not numeric. Use plot.quantiles for categories."
        )
    label = coder.name + " (other columns held at typical values)" * (len(columns) > 1)
    if not isinstance(coder, Number):
        observed = columns[index].values.astype(str)
        common = [level for level, _ in Counter(observed.tolist()).most_common(_MOST_LEVELS)]
        grid, chosen = (
            np.array(sorted(common)),
            np.array([np.argmax(observed == v) for v in sorted(common)]),
        )
    else:
        observed = coder.read(columns[index])
        grid, chosen = np.unique(observed, return_index=True)
        spaced = np.linspace(0, np.isfinite(grid).sum() - 1, _POINTS).round().astype(int)
        grid, chosen = grid[np.unique(spaced)], chosen[np.unique(spaced)]

    rows = np.tile(list(map(_typical_row, encoder.coders, columns)), (len(grid), 1))
    rows[:, index] = chosen
    if reaching is not X:  # a pipeline's steps get only values that they have seen, in their types
        table = cast(TableLike, unwrap(estimator, rearranged(as_table(X)[0], rows))[1])
    else:
        if isinstance(coder, Number):
            grid, rows = np.linspace(grid[0], grid[-1], _POINTS), rows[[0] * _POINTS]
        taken = [column.take(own) for column, own in zip(columns, rows.T, strict=True)]
        if isinstance(coder, Date):
            taken[index] = Column(coder.name, "date", grid, coder.zone)
        elif isinstance(coder, Number):
            taken[index] = Column(coder.name, "number", grid)
        table = Table(tuple(taken), encoder.named)
    if isinstance(coder, Date):
        grid, observed = ((days * 86400).astype("datetime64[s]") for days in (grid, observed))
    return Profile(label, grid, observed, regressor, table)


def _own_columns(X: TableLike) -> Encoder:
    """Enough of an encoder to read the columns that a pipeline is given."""
    table = read_table(X)

    def coder(column: Column) -> Number | Ignored:
        column, reading = text.interpret(column)
        if column.kind == "date":
            return Date(
                column.name, 0, True, orders=reading.date_orders, zone=zones.zone_of(column)
            )
        numeric = column.kind == "number"
        return (
            Number(column.name, 0, True, reading.decimal_mark) if numeric else Ignored(column.name)
        )

    return Encoder(tuple(map(coder, table.columns)), table.named, table.labels)


def _typical_row(coder: object, column: Column) -> int:
    """A row that holds the column's median, or its commonest value."""
    if isinstance(coder, Number):
        values = coder.read(column)
        return int(np.argsort(values, kind="stable")[max(np.isfinite(values).sum() - 1, 0) // 2])
    codes = text.factorize(column)[1]
    return int(np.argmax(codes == np.bincount(codes).argmax()))
