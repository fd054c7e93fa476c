"""Counts over unequal exposures, as learners that work by least squares need them."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr.estimator.features.reading import text
from vbdr.estimator.features.reading.tables import read_columns
from vbdr.estimator.notices import listed, warn

_ENOUGH = 3.0  # expected events; beyond about so many, the rates' own spread outweighs chance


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
    bad = np.flatnonzero(~(values > 0) | np.isinf(values))
    if len(bad):
        raise ValueError(
            f"exposure must be positive and finite, but is not in {len(bad)} of {num_rows} rows, "
            f"at positions {listed(bad.tolist())}. Drop those rows."
        )
    return values


def check_exposure(fitted_with_one: bool, exposure: object) -> None:
    if exposure is not None and not fitted_with_one:
        raise ValueError("exposure= was given, but this model was fitted without one.")
    if exposure is None and fitted_with_one:
        warn("This model was fitted with an exposure. Without exposure=, it predicts for one of 1.")


def pooled_rate(counts: np.ndarray, exposure: np.ndarray, weights: np.ndarray) -> float:
    return float(max(weights @ counts, 0.5) / (weights @ exposure))


def log_ratios(counts: np.ndarray, expected: np.ndarray) -> Float[np.ndarray, " N"]:
    """ln(count / expected) for large counts. For small ones it is linear, and so free of bias."""
    return np.log((counts + _ENOUGH) / (expected + _ENOUGH)) * (1 + _ENOUGH / expected)


def by_information(
    weights: Float[np.ndarray, " N"], counts: np.ndarray, exposure: np.ndarray | None
) -> Float[np.ndarray, " N"]:
    """The weights for `log_ratios`, of which a short exposure tells little. Their sum is kept."""
    if exposure is None:
        return weights
    expected = exposure * pooled_rate(counts, exposure, weights)
    shares = expected / (expected + _ENOUGH)
    return weights * shares / np.average(shares, weights=weights)
