"""Extremely randomised trees (Geurts, Ernst and Wehenkel, 2006)."""

import numpy as np
from sklearn.tree import ExtraTreeRegressor

from vbdr.estimator.features.cross_fitting import Mask

_MOST_ROWS, _TREES = 30_000, 12  # limits on time


def grow_forest(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    kept: Mask,
    leaf_rows: int,
    share: float,
    generator: np.random.Generator,
) -> tuple[list[ExtraTreeRegressor], np.ndarray]:
    """Trees on the rows `kept`, and their predictions of the others. A split tries a `share` of x.

    scikit-learn's own forest resets the filters of warnings, which threads share.
    """
    x, trees = x.astype(np.float32), []
    for _ in range(_TREES):
        rows = np.sort(generator.permutation(np.flatnonzero(kept))[:_MOST_ROWS])
        seed = generator.integers(2**31)
        tree = ExtraTreeRegressor(min_samples_leaf=leaf_rows, max_features=share, random_state=seed)
        trees.append(tree.fit(x[rows], y[rows], weights[rows], check_input=False))
    return trees, np.mean([tree.predict(x[~kept], check_input=False) for tree in trees], 0)
