"""Extremely randomised trees that guess the size of the other guides' error."""

import numpy as np
import sklearn
from jaxtyping import Float, Int
from sklearn.tree import ExtraTreeRegressor

from vbdr._base import pool
from vbdr._base.pytree import Pytree
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.guides import level_effects
from vbdr.estimator.guides.base import Task
from vbdr.estimator.guides.level_effects import LevelEffects
from vbdr.estimator.guides.trees.arrays import Tree, Trees

_MOST_FEATURES, _MOST_ROWS, _TREES_PER_FOLD = 16, 30_000, 12  # limits on time


class Spread(Pytree):
    """The trees read the features `columns`, hints from the other guides, and `levels`' spreads."""

    trees: Trees
    columns: Int[np.ndarray, " used"]
    levels: tuple[LevelEffects, ...] = ()

    def guess(self, inputs: Inputs, hints: Float[np.ndarray, "N hints"]) -> Float[np.ndarray, " N"]:
        own = (effects.guess(inputs) for effects in self.levels)
        return self.trees.predict(np.column_stack([inputs.z[:, self.columns], hints, *own]))


def learn(
    task: Task, hints: Float[np.ndarray, "N hints"]
) -> tuple[Spread, Float[np.ndarray, " N"]]:
    """The guide and its held-out guesses, for a task whose y is the absolute error."""
    columns, held_out = np.sort(task.leading(_MOST_FEATURES)), task.held_out(4)
    levels = _by_level(task)
    x = np.column_stack([task.inputs.z[:, columns], hints, *(fit.guesses for fit in levels)])
    x = x.astype(np.float32)
    leaf_rows = int(np.clip(len(x) ** 0.5 / 4, 5, 100))

    def grow(job: tuple[np.ndarray, np.random.Generator]) -> tuple[list[Tree], np.ndarray]:
        held, generator = job
        trees, total = [], np.zeros(held.sum())
        for _ in range(_TREES_PER_FOLD):
            rows = np.sort(generator.permutation(np.flatnonzero(~held))[:_MOST_ROWS])
            seed = generator.integers(2**31)
            model = ExtraTreeRegressor(
                min_samples_leaf=leaf_rows, max_features=0.6, random_state=seed
            )
            with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
                tree = model.fit(x[rows], task.y[rows], task.weights[rows]).tree_
                total += model.predict(x[held])
            arrays = (tree.feature, tree.threshold, tree.children_left, tree.children_right)
            trees.append(Tree._make(np.array(a) for a in (*arrays, tree.value.ravel())))
        return trees, total / _TREES_PER_FOLD

    jobs = zip(held_out, task.generator("spread").spawn(len(held_out)), strict=True)
    guesses, trees = np.empty(len(x)), []
    for held, (grown, values) in zip(held_out, pool.map(grow, jobs), strict=True):
        guesses[held] = values
        trees += grown
    effects = tuple(fit.effects for fit in levels)
    return Spread(Trees.of(trees, 1 / len(trees)), columns, effects), guesses


def _by_level(task: Task) -> list[level_effects.Fit]:
    """Random intercepts in the size of the error, for the columns whose levels differ in it."""
    centred, none = task.y - np.average(task.y, weights=task.weights), np.arange(0)
    columns = level_effects.promising(task, centred, none)
    fits = (level_effects.fit(task, column, none, centred) for column, _ in columns)
    return [fit for fit in fits if level_effects.improves(task, centred, centred - fit.guesses)]
