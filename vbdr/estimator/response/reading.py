"""Reading y and the weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from vbdr.estimator.features.reading import text
from vbdr.estimator.features.reading.tables import TableLike, read_columns
from vbdr.estimator.notices import listed
from vbdr.estimator.response.weights import read_weights
from vbdr.predictive.censoring import is_censored, read_ends


class Recorded(NamedTuple):
    """y in the user's units. Its ends differ only in censored rows."""

    lower: Float[np.ndarray, "N P"]
    upper: Float[np.ndarray, "N P"]

    @classmethod
    def of(cls, outcome: Float[np.ndarray, "N columns"]) -> "Recorded":
        """An outcome is the lower ends, the upper ends, and last any exposure."""
        width = outcome.shape[1] // 2
        return cls(outcome[:, :width], outcome[:, width : 2 * width])

    def take(self, rows: np.ndarray) -> "Recorded":
        return Recorded(self.lower[rows], self.upper[rows])

    @property
    def exact(self) -> Bool[np.ndarray, " N"]:
        return (self.lower == self.upper).all(1)

    @property
    def points(self) -> Float[np.ndarray, "N P"]:
        """y, or a finite point of its interval. NaN if both ends are open."""
        lower = np.where(np.isfinite(self.lower), self.lower, np.nan)
        upper = np.where(np.isfinite(self.upper), self.upper, lower)
        return np.where(np.isfinite(lower) & (lower < upper), lower / 2 + upper / 2, upper)


def read_response(y: TableLike) -> Recorded:
    if y is None:
        raise ValueError("DensityRegressor requires y to be passed, but the target y is None.")
    if is_censored(y):
        lower, upper = read_ends(np.asarray(y))
        if lower.ndim != 1:
            raise ValueError(f"A censored y must have shape [N], got {lower.shape}.")
        return Recorded(lower[:, None], upper[:, None])
    if getattr(getattr(y, "dtype", None), "names", None):
        raise TypeError("y is a record array. Mark censored rows with vbdr.censored(lower, upper).")
    values = np.column_stack([text.as_numbers(column).values for column in read_columns("y", y)])
    return Recorded(values, values)


def read_rows(
    y: TableLike, sample_weight: ArrayLike | None, num_rows: int
) -> tuple[Recorded, Float[np.ndarray, " N"]]:
    """The checked response and weights of `num_rows` rows."""
    recorded = read_response(y)
    if len(recorded.lower) != num_rows:
        raise ValueError(f"X has {num_rows} rows, but y has {len(recorded.lower)}.")
    infinite = np.isinf(recorded.lower) & (recorded.lower == recorded.upper)
    for problem, found in (
        ("missing (NaN or masked)", np.isnan(recorded.lower)),
        ("infinite", infinite),
    ):
        rows = np.flatnonzero(found.any(1))
        if len(rows):
            raise ValueError(
                f"y is {problem} in {len(rows)} of {num_rows} rows, at positions "
                f"{listed(rows.tolist())}. Drop those rows; empty lines of a file are one cause."
            )
    return recorded, read_weights(sample_weight, num_rows)


def read_exposure(exposure: ArrayLike, num_rows: int) -> Float[np.ndarray, " N"]:
    """One number stands for every row. Durations are taken in days."""
    given = np.repeat(exposure, num_rows) if np.ndim(exposure) == 0 else exposure
    columns = read_columns("exposure", given)
    if len(columns) != 1 or len(columns[0].values) != num_rows:
        raise ValueError(
            f"exposure must have one number for each of {num_rows} rows, got shape "
            f"{np.shape(exposure)}."
        )
    values = text.as_numbers(columns[0]).values
    if len(bad := np.flatnonzero(~(values > 0) | np.isinf(values))):
        raise ValueError(
            f"exposure must be positive and finite, but is not in {len(bad)} of {num_rows} rows, "
            f"at positions {listed(bad.tolist())}. Drop those rows."
        )
    return values
