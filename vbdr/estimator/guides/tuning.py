"""Keeping a guide's held-out guesses honest when it has many settings to tune.

On a few hundred rows, a length scale per feature flatters held-out errors by as much as a fifth. So
there each row is guessed with settings that were tuned without its coarse fold.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from vbdr.estimator.features.cross_fitting import Mask, cross_fit
from vbdr.estimator.features.folds import NUM_FOLDS
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.guides.base import CROSS_TUNED_ROWS, Guide, Kind, Learned, Task

Tuned = TypeVar("Tuned")
#: A guide with its settings fixed, as a function of the rows that it may see.
Learner = Callable[[Mask], Guide]


class Averaged(Guide):
    """The mean of guides of one kind."""

    guides: tuple[Guide, ...]

    @property
    def kind(self) -> Kind:
        return self.guides[0].kind

    def guess(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        return np.mean([guide.guess(inputs) for guide in self.guides], 0)


def cross_tuned(
    task: Task, tune: Callable[[Task], Tuned], learner: Callable[[Task, Tuned], Learner]
) -> Learned:
    if len(task.y) > CROSS_TUNED_ROWS:
        return untuned(task, learner(task, tune(task)))
    tuned = cross_fit(task.rows.coarse_folds, lambda kept: learner(task, tune(task.take(kept))))
    guide = Averaged(tuple(learn(np.ones(len(task.y), bool)) for learn in tuned.fits))
    fitted = cross_fit(task.rows.folds, lambda kept: tuned.without(~kept)(kept))
    return Learned(guide, task.guesses(fitted))


def untuned(task: Task, learn: Learner) -> Learned:
    """Each fold is cut in three, since a guide that goes by distance misses every row left out."""
    folds = task.rows.folds + NUM_FOLDS * (task.rows.units % 3)
    guesses = task.guesses(cross_fit(folds, learn))
    return Learned(learn(np.ones(len(task.y), bool)), guesses)
