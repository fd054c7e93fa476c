"""Reaching the estimator inside a pipeline or a search, with tables in the user's own form."""

import itertools
from collections import Counter
from typing import Any

import numpy as np


def unwrap(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The estimator that has `predict_dist`, and X as it reaches that one."""
    while not hasattr(estimator, "predict_dist"):
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "steps"):
            for _, step in estimator.steps[:-1]:
                skipped = step is None or isinstance(step, str) or not hasattr(step, "transform")
                X = X if skipped else step.transform(X)
            estimator = estimator.steps[-1][1]
        else:
            advice = " Fit it, with refit on." if hasattr(estimator, "refit") else ""
            if hasattr(estimator, "inverse_func"):
                advice = " Use DensityRegressor's own target_transform or support instead."
            raise TypeError(
                f"{type(estimator).__name__} has no predict_dist, so it has no density.{advice}"
            )
    return estimator, X


def predict_dist(estimator: Any, X: Any) -> Any:
    """The distribution of y at each row, from a `DensityRegressor` or whatever ends in one.

    That may be a scikit-learn pipeline, a fitted search, or any nesting of those.

    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> regressor = vbdr.DensityRegressor(2, n_init=1, learn_features=False, random_state=0)
    >>> pipeline = make_pipeline(StandardScaler(), regressor).fit(data.x[:, 1:], data.y)
    >>> vbdr.predict_dist(pipeline, [[0.0], [1.0]]).batch_shape
    (2,)
    """
    estimator, X = unwrap(estimator, X)
    return estimator.predict_dist(X)


def as_table(X: Any) -> tuple[Any, list[object]]:
    """X as a frame, an array or a sparse matrix, and its columns' labels."""
    X = X.collect() if hasattr(X, "collect") else X
    if hasattr(X, "columns"):
        return X, list(getattr(X, "column_names", X.columns))
    if not hasattr(X, "tocsc"):
        X = np.asanyarray(X, object if isinstance(X, list | tuple) else None)
    if X.ndim != 2:
        raise ValueError(f"X must be 2-D, with a row per sample; got shape {X.shape}.")
    return X, [f"x{index}" for index in range(X.shape[1])]


def rearranged(X: Any, rows: np.ndarray) -> Any:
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


def reordering(**arguments: Any) -> str | None:
    """A warning's text, if pandas would pair these rows otherwise than by position."""
    held = ((name, getattr(value, "index", None)) for name, value in arguments.items())
    indexes: list[tuple[str, Any]] = [pair for pair in held if hasattr(pair[1], "equals")]
    for (name, index), (other_name, other) in itertools.combinations(indexes, 2):
        if (
            len(index) == len(other)
            and not index.equals(other)
            and Counter(index) == Counter(other)
        ):
            return (
                f"The index of {other_name} holds the same labels as that of {name}, in another "
                f"order. Rows are paired by position. To pair them by label, pass "
                f"{other_name}.loc[{name}.index]."
            )
    return None
