"""A learner of a y that takes a few values, whose order may mean nothing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special

from vbdr.estimator.learners.base import Learner, Task
from vbdr.estimator.learners.coordinates import leading_coordinates
from vbdr.estimator.learners.gaussian_process import trainer
from vbdr.estimator.learners.tuning import untuned

_MOST_CLASSES, _LEAST_ROWS, _MOST_FEATURES = 16, 10, 100
_TRIAL_ROWS = 500
_STRETCHES, _NOISES = (-1.0, 0.0, 1.0), (1e-3, 0.1)


class Classes(NamedTuple):
    """The `learner` has a column for each value. Times `sharpness`, they are log-odds."""

    codes: Int[np.ndarray, " N"]
    learner: Learner
    predictions: Float[np.ndarray, "N classes"]
    sharpness: float
    log_score: float  # held out, per row


def learn(task: Task) -> Classes | None:
    """A Gaussian process for each value's indicator. None if y has many values, or only two."""
    values, codes = np.unique(task.rows.outcome[:, 0], return_inverse=True)
    if not 2 < len(values) <= min(_MOST_CLASSES, len(codes) / _LEAST_ROWS):
        return None
    rows, first = task.some_rows(_TRIAL_ROWS, "classes"), leading_coordinates(task, _MOST_FEATURES)
    if not len(first.scale) or task.rows.censored.any():
        return None
    indicators = np.eye(len(values))[codes]

    def fit(rows: np.ndarray, stretch: float, noise: float) -> Classes:
        part, coordinates = task.take(rows), first.replace(scale=first.scale * np.exp(stretch))
        learner, predictions = untuned(part, trainer(part, indicators[rows], coordinates, noise))

        def loss(sharpness: float) -> float:
            log_probabilities = special.log_softmax(sharpness * predictions, 1)
            return -np.mean(part.weights * (indicators[rows] * log_probabilities).sum(1))

        found = optimize.minimize_scalar(loss, bounds=(0, 30), options={"xatol": 0.05})
        return Classes(codes, learner, predictions, found.x, -found.fun)

    trials = {(s, n): fit(rows, s, n).log_score for s in _STRETCHES for n in _NOISES}
    return fit(np.arange(len(codes)), *max(trials, key=trials.__getitem__))
