"""Extremely randomised trees (Geurts, Ernst and Wehenkel, 2006)."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from sklearn.ensemble import ExtraTreesRegressor

from vbdr.estimator.features.cross_fitting import Mask, cross_fit
from vbdr.estimator.guides.base import Task
from vbdr.estimator.guides.trees.arrays import Tree, Trees

_MOST_ROWS, _TREES_PER_FOLD = 30_000, 12  # limits on time


def learn(
    task: Task, features: Callable[[Mask], np.ndarray], leaf_rows: int
) -> tuple[Trees, Float[np.ndarray, " N"], np.ndarray]:
    """The trees, their held-out guesses, and each of the `features(kept)`'s share of the gain."""
    order = task.generator("forest").permutation(len(task.y))

    def grow(kept: Mask) -> tuple[list[Tree], np.ndarray, np.ndarray]:
        x, rows = features(kept), order[kept[order]][:_MOST_ROWS]
        forest = ExtraTreesRegressor(
            _TREES_PER_FOLD,
            min_samples_leaf=leaf_rows,
            max_features=0.6,
            random_state=(task.seed + int(kept.argmin())) % 2**32,
        ).fit(x[rows], task.y_from(kept)[rows], task.weights[rows])
        trees = [
            Tree(t.feature, t.threshold, t.children_left, t.children_right, t.value.ravel())
            for t in (model.tree_ for model in forest)
        ]
        return trees, forest.feature_importances_, forest.predict(x[~kept])

    fitted = cross_fit(task.rows.coarse_folds, grow)
    trees = [tree for fit in fitted.fits for tree in fit[0]]
    gains = np.mean([fit[1] for fit in fitted.fits], 0)
    return Trees.of(trees, 1 / len(trees)), fitted.guesses(lambda fit, _: fit[2]), gains
