"""Extremely randomised trees (Geurts, Ernst and Wehenkel, 2006)."""

import numpy as np
from sklearn.tree import ExtraTreeRegressor

_TREES = 12


def grow_forest(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    new: np.ndarray,
    leaf_rows: int,
    seed: list[int],
) -> tuple[list[ExtraTreeRegressor], np.ndarray]:
    """The trees, and their guesses at the rows `new`. Both tables are in float32.

    scikit-learn's own forest resets the filters of warnings, which threads share.
    """
    seeds = np.random.default_rng(seed).integers(2**31, size=_TREES)
    trees = [
        ExtraTreeRegressor(min_samples_leaf=leaf_rows, random_state=own).fit(
            x, y, weights, check_input=False
        )
        for own in seeds
    ]
    return trees, np.mean([tree.predict(new, check_input=False) for tree in trees], 0)
