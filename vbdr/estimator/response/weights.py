"""Weights as counts of rows, whichever kind the user has."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr.estimator.features.encoding import Layout
from vbdr.estimator.features.folds import distinct_rows
from vbdr.estimator.features.reading import text
from vbdr.estimator.features.reading.cells import as_array, from_array
from vbdr.estimator.features.training import Training

WEIGHT_TYPES = ("auto", "frequency", "relative")
_COPIED, _MANY_COPIES = 1.25, 3  # mean weights; below the first, both readings give one fit


def read_weights(sample_weight: ArrayLike | None, num_rows: int) -> Float[np.ndarray, " N"]:
    given = as_array(1.0 if sample_weight is None else sample_weight)
    checks.shape("sample_weight", given, (), (num_rows,))
    column = from_array("sample_weight", np.broadcast_to(given, num_rows))
    weights = text.as_numbers(column).values
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative, and none may be missing.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero, so there is nothing to fit.")
    return weights


def rows_per_weight(weights: Float[np.ndarray, " N"], weight_type: str) -> float | None:
    """For relative weights, the factor that makes them sum to Kish's effective sample size."""
    whole = not (weights % 1).any()
    if weight_type == "relative" or (weight_type == "auto" and not whole):
        return _to_effective_size(weights)
    if weight_type == "auto" and weights.mean() > _MANY_COPIES:
        raise ValueError(
            f"sample_weight holds whole numbers, which have two readings. If they count copies, so "
            f"that these {len(weights):,} rows stand for {weights.sum():,.0f} observations, pass "
            "weight_type='frequency'. If they are survey or population weights, pass "
            "weight_type='relative'."
        )
    return None


def rows_per_copy(rows: Training, layout: Layout) -> float | None:
    """The same for counts, if these merged rows cannot have come out alike by chance.

    Chance would also give rows with one X and different y. Without those, a copy tells nothing.
    """
    if rows.weights.mean() < _COPIED:
        return None
    own = np.delete(rows.z, layout.level_means.ravel(), 1)
    distinct = len(distinct_rows(np.column_stack([own, rows.levels]))[0])
    return _to_effective_size(rows.weights) if distinct > 0.9 * len(own) else None


def _to_effective_size(weights: Float[np.ndarray, " N"]) -> float:
    shares = weights / weights.max()
    return float(shares.sum() / (shares**2).sum() / weights.max())
