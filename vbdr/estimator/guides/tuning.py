"""Keeping a guide's held-out guesses honest when it has many settings to tune.

On a few hundred rows, a length scale per feature flatters leave-one-out errors by as much as a
fifth. So there each fold is guessed with settings that were tuned on the other folds.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from vbdr.estimator.features.training import Inputs
from vbdr.estimator.guides.base import Guide, Kind, Learned, Task

Tuned = TypeVar("Tuned")


CROSS_TUNED_ROWS = 1200  # on more, tuning flatters little and costs most


class Averaged(Guide):
    """The mean of guides of one kind."""

    guides: tuple[Guide, ...]

    @property
    def kind(self) -> Kind:
        return self.guides[0].kind

    def guess(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        return np.mean([guide.guess(inputs) for guide in self.guides], 0)


def cross_tuned(
    task: Task, tune: Callable[[Task], Tuned], fit: Callable[[Task, Tuned], Learned]
) -> Learned:
    held_out = task.held_out(4)
    learned = [fit(task, tune(task.take(~held))) for held in held_out]
    guesses = np.empty_like(learned[0].guesses)
    for held, entry in zip(held_out, learned, strict=True):
        guesses[held] = entry.guesses[held]
    return Learned(Averaged(tuple(entry.guide for entry in learned)), guesses)
