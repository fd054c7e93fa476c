"""How y goes on beyond the training range of each numeric feature."""

import numpy as np
from jaxtyping import Float

from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.level_effects import LevelEffects
from vbdr.extend import Pytree


class Trend(Pytree):
    """The range of each feature, and y's slopes below it, above it and across it.

    Features that are not numbers have an infinite range. Levels may have slopes of their `own`.
    """

    low: Float[np.ndarray, " F"]
    high: Float[np.ndarray, " F"]
    slopes: Float[np.ndarray, "2 F"]
    overall: Float[np.ndarray, " F"]
    own: tuple[LevelEffects, ...] = ()

    def clip(self, z: Float[np.ndarray, "N F"]) -> Float[np.ndarray, "N F"]:
        return np.clip(z, self.low, self.high)

    def rise(self, inputs: Inputs) -> Float[np.ndarray, " N"]:
        """What y gains from the edge of the range to the rows."""
        beyond = inputs.z - self.clip(inputs.z)
        shared = np.minimum(beyond, 0) @ self.slopes[0] + np.maximum(beyond, 0) @ self.slopes[1]
        return shared + sum(lines.rise(inputs, beyond) for lines in self.own)
