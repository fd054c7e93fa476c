"""From standardised features to the designs that a mixture sees."""

import numpy as np
from jaxtyping import Float

from vbdr._base.numerics import namespace, product
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import Learner
from vbdr.extend import Pytree, static


class Designs(Pytree):
    """A design is [1, z @ map, the base learners' columns, zeros].

    `gate_map` is None if the gate shares the experts' design. The `padding` of zeros lets tables
    of different widths share one compiled program.
    """

    expert_map: Float[np.ndarray, "F D"]
    gate_map: Float[np.ndarray, "F G"] | None = None
    learners: tuple[Learner, ...] = ()
    padding: int = static(default=0)

    def build(
        self, inputs: Inputs, predictions: list[np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """x and gate_x. Training rows bring their own out-of-fold `predictions`."""
        z, xp = inputs.z, namespace(inputs.z)
        predictions = (
            [learner.predict(inputs) for learner in self.learners]
            if predictions is None
            else predictions
        )
        rest = [*predictions, xp.zeros((len(z), self.padding), z.dtype)]
        ones = xp.ones(len(z), z.dtype)
        design = lambda mapping: xp.column_stack([ones, product(z, mapping), *rest])
        return design(self.expert_map), None if self.gate_map is None else design(self.gate_map)
