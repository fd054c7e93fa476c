"""Randomised trees as a learner: a forest without each fold."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from vbdr.estimator.features.cross_fitting import Mask, cross_fit
from vbdr.estimator.features.forest import grow_forest
from vbdr.estimator.learners.base import Task
from vbdr.estimator.learners.trees.arrays import Tree, Trees


def learn(
    task: Task, features: Callable[[Mask], np.ndarray], leaf_rows: int
) -> tuple[Trees, Float[np.ndarray, " N"], np.ndarray]:
    """The trees, their out-of-fold predictions, and each feature's share of the gain."""
    generators = task.generator("spread").spawn(4)

    def grow(kept: Mask) -> tuple[list[Tree], np.ndarray, np.ndarray]:
        generator = generators[task.rows.coarse_folds[~kept][0]]
        forest, predictions = grow_forest(
            features(kept), task.y_from(kept), task.weights, kept, leaf_rows, 0.6, generator
        )
        trees = [
            Tree(t.feature, t.threshold, t.children_left, t.children_right, t.value.ravel())
            for t in (model.tree_ for model in forest)
        ]
        return (
            trees,
            np.mean([m.tree_.compute_feature_importances() for m in forest], 0),
            predictions,
        )

    fitted = cross_fit(task.rows.coarse_folds, grow)
    trees = [tree for fit in fitted.fits for tree in fit[0]]
    gains = np.mean([fit[1] for fit in fitted.fits], 0)
    return Trees.of(trees, 1 / len(trees)), fitted.out_of_fold(lambda fit, _: fit[2]), gains
