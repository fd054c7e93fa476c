"""Rearranging tables in the user's own form, which a pipeline's steps expect."""

import itertools
from collections import Counter
from typing import Any

import numpy as np

#: A table of any library, known here only by the methods that it has.
AnyTable = Any


def as_table(X: AnyTable) -> tuple[AnyTable, list[object]]:
    """X as a frame, an array or a sparse matrix, and its columns' labels."""
    X = X.collect() if hasattr(X, "collect") else X
    if hasattr(X, "columns"):
        return X, list(getattr(X, "column_names", X.columns))
    if not hasattr(X, "tocsc"):
        X = np.asanyarray(X, object if isinstance(X, list | tuple) else None)
    if X.ndim != 2:
        raise ValueError(f"X must be 2-D, with a row per sample; got shape {X.shape}.")
    return X, [f"x{index}" for index in range(X.shape[1])]


def rearranged(X: AnyTable, rows: np.ndarray) -> AnyTable:
    """A table of the same kind, whose cell (i, j) comes from row `rows[i, j]` of column j."""
    if isinstance(X, np.ndarray):
        return np.take_along_axis(X, rows, 0)
    if hasattr(X, "tocsc"):
        from scipy import sparse

        X = X.tocsc()
        return sparse.hstack([X[:, [j]][own] for j, own in enumerate(rows.T)], "csr")
    if hasattr(X, "isetitem"):  # pandas, whose labels narwhals may refuse
        table = X.iloc[rows[:, 0]].reset_index(drop=True)
        for j in np.flatnonzero((rows != rows[:, :1]).any(0)):
            table.isetitem(j, X.iloc[rows[:, j], j].reset_index(drop=True))
        return table
    import narwhals.stable.v2 as nw

    frame = nw.from_native(X, eager_only=True)
    columns = (column[own] for column, own in zip(frame.iter_columns(), rows.T, strict=True))
    return frame[rows[:, 0]].with_columns(*columns).to_native()


def refuse_reordered(**arguments: object) -> None:
    """Refuse rows that pandas would pair otherwise than by position."""
    held = ((name, getattr(value, "index", None)) for name, value in arguments.items())
    indexes: list[tuple[str, Any]] = [pair for pair in held if hasattr(pair[1], "equals")]
    for (name, index), (other_name, other) in itertools.combinations(indexes, 2):
        if (
            len(index) == len(other)
            and not index.equals(other)
            and Counter(index) == Counter(other)
        ):
            raise ValueError(
                f"The index of {other_name} holds the same labels as that of {name}, in another "
                f"order. To pair the rows by label, pass {other_name}.loc[{name}.index]. To pair "
                f"them by position, pass {other_name}.to_numpy()."
            )
