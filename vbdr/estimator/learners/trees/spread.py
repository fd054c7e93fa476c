"""Extremely randomised trees that predict the size of the other learners' error."""

import numpy as np
from jaxtyping import Float, Int

from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners import level_effects
from vbdr.estimator.learners.base import Task
from vbdr.estimator.learners.level_effects import LevelEffects
from vbdr.estimator.learners.trees import randomised
from vbdr.estimator.learners.trees.arrays import Trees
from vbdr.extend import Pytree

_MOST_FEATURES = 16  # a limit on time


class Spread(Pytree):
    """The trees read the features `columns`, the other learners' hints, and `levels`' spreads."""

    trees: Trees
    columns: Int[np.ndarray, " used"]
    levels: tuple[LevelEffects, ...] = ()

    def predict(
        self, inputs: Inputs, hints: Float[np.ndarray, "N hints"]
    ) -> Float[np.ndarray, " N"]:
        own = (effects.predict(inputs) for effects in self.levels)
        return self.trees.predict(np.column_stack([inputs.z[:, self.columns], hints, *own]))


def learn(
    task: Task, hints: Float[np.ndarray, "N hints"]
) -> tuple[Spread, Float[np.ndarray, " N"]]:
    """The learner and its out-of-fold predictions, for a task whose y is the absolute error."""
    columns, levels = np.sort(task.leading(_MOST_FEATURES)), _by_level(task)
    x = np.column_stack([task.inputs.z[:, columns], hints, *(fit.predictions for fit in levels)])
    leaf_rows = int(np.clip(len(x) ** 0.5 / 4, 5, 100))
    trees, predictions, _ = randomised.learn(task.replace(filled=None), lambda _: x, leaf_rows)
    return Spread(trees, columns, tuple(fit.effects for fit in levels)), predictions


def _by_level(task: Task) -> list[level_effects.Fit]:
    """Random intercepts in the size of the error, for the columns whose levels differ in it."""
    centred, none = task.y - np.average(task.y, weights=task.weights), np.arange(0)
    columns = level_effects.promising(task, centred, none)
    fits = (level_effects.fit(task, column, none, centred) for column, _ in columns)
    return [fit for fit in fits if level_effects.improves(task, centred, centred - fit.predictions)]
