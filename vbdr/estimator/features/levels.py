"""A column of many categories as the mean response of each."""

import numpy as np
from jaxtyping import Float, Int

_PRIOR_ROWS = 3  # a level of so few rows is taken halfway to the overall mean


def bounded_response(y: Float[np.ndarray, "N P"]) -> Float[np.ndarray, "N P"]:
    """The standardised y whose means are taken, so that one far row cannot carry its level off."""
    return np.clip(y, -8, 8)


def level_means(
    codes: Int[np.ndarray, " N"],
    y: Float[np.ndarray, "N P"],
    weights: Float[np.ndarray, " N"],
    count: int,
) -> Float[np.ndarray, "levels P"]:
    """Shrunk towards zero, the overall mean, which is also the last row's, for a new level."""
    sums = np.column_stack([np.bincount(codes, weights * column, count + 1) for column in y.T])
    return sums / (np.bincount(codes, weights, count + 1) + _PRIOR_ROWS)[:, None]


def held_out_means(
    codes: Int[np.ndarray, " N"],
    y: Float[np.ndarray, "N P"],
    weights: Float[np.ndarray, " N"],
    folds: Int[np.ndarray, " N"],
) -> Float[np.ndarray, "N P"]:
    """Each row's level's mean over the other folds, so that its own y does not leak into it."""
    means = np.empty_like(y)
    for fold in np.unique(folds):
        held = folds == fold
        means[held] = level_means(codes, y, weights * ~held, codes.max() + 1)[codes[held]]
    return means
