"""How y goes on beyond the training range of each numeric feature."""

import numpy as np
from jaxtyping import Float

from vbdr._base.pytree import Pytree
from vbdr.estimator.guides.base import Task
from vbdr.estimator.guides.ridge import Ridge

_EDGE = 1 / 3  # the share of a feature's range whose slope is taken to go on


class Trend(Pytree):
    """The range of each feature, and y's slopes below it, above it and across it.

    Features that are not numbers have an infinite range.
    """

    low: Float[np.ndarray, " F"]
    high: Float[np.ndarray, " F"]
    slopes: Float[np.ndarray, "2 F"]
    overall: Float[np.ndarray, " F"]

    def clip(self, z: Float[np.ndarray, "N F"]) -> Float[np.ndarray, "N F"]:
        return np.clip(z, self.low, self.high)

    def rise(self, z: Float[np.ndarray, "N F"]) -> Float[np.ndarray, " N"]:
        """What y gains from the edge of the range to z."""
        beyond = z - self.clip(z)
        return np.minimum(beyond, 0) @ self.slopes[0] + np.maximum(beyond, 0) @ self.slopes[1]


def learn_trend(task: Task, ridge: Ridge) -> Trend:
    z, count = task.inputs.z, len(task.importance)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    slopes, overall = np.zeros((2, count)), np.zeros(count)
    steps = np.linspace(0, 1, 32)

    def slope(feature: int, start: float, end: float) -> float:
        values = start + (end - start) * steps
        centred = values - values.mean()
        return float(centred @ ridge.effect(feature, values) / (centred @ centred))

    for j in task.layout.numbers:
        first, last = z[:, j].min(), z[:, j].max()
        if first < last:
            low[j], high[j], edge = first, last, _EDGE * (last - first)
            overall[j] = slope(j, first, last)
            slopes[:, j] = slope(j, first, first + edge), slope(j, last - edge, last)
    # A series wanders, so its last stretch says less about the future than a curve's does.
    dates = task.layout.dates
    slopes[:, dates] = (slopes[:, dates] + overall[dates]) / 2
    return Trend(low, high, slopes, overall)
