"""Keeping a learner's out-of-fold predictions honest when it has many settings to tune.

On a few hundred rows, a length scale per feature flatters held-out errors by as much as a fifth. So
there each row is predicted with settings that were tuned without its coarse fold.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from vbdr.estimator.features.cross_fitting import Mask, cross_fit
from vbdr.estimator.features.folds import NUM_FOLDS
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import CROSS_TUNED_ROWS, Kind, Learned, Learner, Task

Tuned = TypeVar("Tuned")
#: A learner with its settings fixed, as a function of the rows that it may see.
Trainer = Callable[[Mask], Learner]


class Averaged(Learner):
    """The mean of learners of one kind."""

    learners: tuple[Learner, ...]

    @property
    def kind(self) -> Kind:
        return self.learners[0].kind

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        return np.mean([learner.predict(inputs) for learner in self.learners], 0)


def cross_tuned(
    task: Task, tune: Callable[[Task], Tuned], trainer: Callable[[Task, Tuned], Trainer]
) -> Learned:
    if len(task.y) > CROSS_TUNED_ROWS:
        return untuned(task, trainer(task, tune(task)))
    tuned = cross_fit(task.rows.coarse_folds, lambda kept: trainer(task, tune(task.take(kept))))
    learner = Averaged(tuple(learn(np.ones(len(task.y), bool)) for learn in tuned.fits))
    fitted = cross_fit(task.rows.folds, lambda kept: tuned.without(~kept)(kept))
    return Learned(learner, task.out_of_fold(fitted))


def untuned(task: Task, learn: Trainer) -> Learned:
    """Each fold is cut in three, since a learner by distance misses every row left out."""
    folds = task.rows.folds + NUM_FOLDS * (task.rows.units % 3)
    predictions = task.out_of_fold(cross_fit(folds, learn))
    return Learned(learn(np.ones(len(task.y), bool)), predictions)
