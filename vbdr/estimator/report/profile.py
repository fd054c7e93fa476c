"""Rows that vary one column and hold the others at a typical value, for plots."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from vbdr.estimator.features.columns import Date, Number
from vbdr.estimator.features.tables import Column, Table, TableLike

_POINTS = 200


class Profile(NamedTuple):
    label: str
    grid: np.ndarray
    observed: np.ndarray
    table: Table


def profile(estimator: Any, X: TableLike, feature: int | str) -> Profile:
    encoder = estimator._require_fit().encoder
    columns, index = encoder.match(X), encoder.position("feature", feature)
    coder = encoder.coders[index]
    if not isinstance(coder, Number):
        raise ValueError(f"feature {coder.name!r} is not numeric. Use plot.slices for categories.")
    observed = coder.read(columns[index])
    grid = np.linspace(np.nanmin(observed), np.nanmax(observed), _POINTS)

    def typical(position: int, column: Column) -> Column:
        other = encoder.coders[position]
        if not isinstance(other, Number):
            common = Counter(column.values.tolist()).most_common(1)[0][0]
            return Column(other.name, column.kind, np.full(_POINTS, common, column.values.dtype))
        values = grid if position == index else np.full(_POINTS, other.fill)
        return Column(other.name, "date" if isinstance(other, Date) else "number", values)

    table = Table([typical(*pair) for pair in enumerate(columns)], encoder.named)
    if isinstance(coder, Date):
        grid, observed = ((days * 86400).astype("datetime64[s]") for days in (grid, observed))
    label = coder.name + " (other columns held at typical values)" * (len(columns) > 1)
    return Profile(label, grid, observed, table)
