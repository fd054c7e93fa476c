"""From encoded features to the designs that the mixture sees."""

from typing import Any

import numpy as np
from jaxtyping import Float

from vbdr._base.pytree import Pytree
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.guides.networks import Networks

FARTHEST = 1e6  # standard deviations; beyond this, squares would strain float32


class Designs(Pytree):
    """A design is [1, z @ map, learned features], where z is the standardised features.

    `gate_map` is None if the gate shares the experts' design. Members that do without the learned
    features get zeros in their place, so that all members share one compiled program.
    """

    scaler: Scaler
    expert_map: Float[np.ndarray, "F D"]
    gate_map: Float[np.ndarray, "F G"] | None = None
    networks: Networks | None = None

    def standardise(self, features: np.ndarray) -> np.ndarray:
        return np.clip(self.scaler.apply(features), -FARTHEST, FARTHEST) * self.scaler.varying

    def learned(self, z: np.ndarray) -> np.ndarray:
        if self.networks is None:
            return np.empty((len(z), 0))
        return self.networks.features(z @ self.expert_map)

    def build(self, z: np.ndarray, learned: np.ndarray) -> tuple[np.ndarray, Any]:
        """x and gate_x."""
        design = lambda mapping: np.column_stack([np.ones(len(z)), z @ mapping, learned])
        return design(self.expert_map), None if self.gate_map is None else design(self.gate_map)
