"""Reading y and the weights."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr.estimator.features import text
from vbdr.estimator.features.tables import TableLike, read_columns
from vbdr.estimator.notices import listed


def read_response(y: TableLike) -> Float[np.ndarray, "N P"]:
    """y as float64, `[N, P]`."""
    if y is None:
        raise ValueError("DensityRegressor requires y to be passed, but the target y is None.")
    return np.column_stack([text.as_numbers(column).values for column in read_columns("y", y)])


def read_rows(
    y: TableLike, sample_weight: ArrayLike | None, num_rows: int
) -> tuple[Float[np.ndarray, "N P"], Float[np.ndarray, " N"]]:
    """The checked response and weights of `num_rows` rows."""
    y = read_response(y)
    if len(y) != num_rows:
        raise ValueError(f"X has {num_rows} rows, but y has {len(y)}.")
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    checks.shape("sample_weight", weights, (), (num_rows,))
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero, so there is nothing to fit.")
    for problem, found in (("missing (NaN)", np.isnan(y)), ("infinite", np.isinf(y))):
        rows = np.flatnonzero(found.any(1))
        if len(rows):
            raise ValueError(
                f"y is {problem} in {len(rows)} of {num_rows} rows, at positions "
                f"{listed(rows.tolist())}. Drop those rows; empty lines of a file are one cause."
            )
    return y, np.broadcast_to(weights, num_rows)
