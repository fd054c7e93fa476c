"""Rows as points, for the learners that go by distance."""

import numpy as np
from jaxtyping import Float, Int

from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import Task
from vbdr.extend import Pytree

_LEVEL_AXES = 4  # in so many, random points lie about equally far apart


class Coordinates(Pytree):
    """Some features, and a random point for each level of some columns of many categories.

    Rows of one level then coincide on those axes. The levels' means of y would not do: two rows
    would be close because their own y are.
    """

    features: Int[np.ndarray, " features"]
    columns: Int[np.ndarray, " columns"]
    level_points: tuple[np.ndarray, ...]
    scale: Float[np.ndarray, " axes"]

    def place(self, inputs: Inputs) -> Float[np.ndarray, "N axes"]:
        pairs = zip(self.columns, self.level_points, strict=True)
        points = [table[inputs.levels[:, column]] for column, table in pairs]
        # Long tails are drawn in, so that a few far rows do not decide the scale.
        return (
            np.column_stack([3 * np.arcsinh(inputs.z[:, self.features] / 3), *points]) * self.scale
        )

    @property
    def owners(self) -> Int[np.ndarray, " axes"]:
        """Axes with the same number belong to one column, and are stretched together."""
        sizes = [1] * len(self.features) + [_LEVEL_AXES] * len(self.columns)
        return np.arange(len(sizes)).repeat(sizes)

    def stretched(self, log_factors: np.ndarray) -> "Coordinates":
        return self.replace(scale=self.scale * np.exp(log_factors)[self.owners])


def leading_coordinates(task: Task, most: int) -> Coordinates:
    """The most important features, at a first scale."""
    chosen, means = task.leading(most), task.layout.level_means
    features = chosen[~np.isin(chosen, means)]
    columns = np.flatnonzero(np.isin(means, chosen).any(1))
    tables, generator = [], task.generator("levels")
    for column in columns:
        points = generator.normal(size=(task.layout.num_levels[column], _LEVEL_AXES))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        tables.append(np.vstack([points, np.zeros(_LEVEL_AXES)]))  # a new level lies between all
    importance = np.r_[task.importance[features], task.importance[means[columns]].sum(1)]
    scale = importance**0.25 / np.sqrt((importance**0.5).sum())
    sizes = [1] * len(features) + [_LEVEL_AXES] * len(columns)
    return Coordinates(features, columns, tuple(tables), scale.repeat(sizes))
