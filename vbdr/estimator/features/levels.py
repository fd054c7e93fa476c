"""A column of many categories as the mean response of each."""

import numpy as np
from jaxtyping import Float, Int

from vbdr.estimator.features.cross_fitting import cross_fit

_PRIOR_ROWS = 3  # a level of so few rows is taken halfway to the overall mean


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
    means = cross_fit(folds, lambda kept: level_means(codes, y, weights * kept, codes.max() + 1))
    return means.out_of_fold(lambda table, held: table[codes[held]])
