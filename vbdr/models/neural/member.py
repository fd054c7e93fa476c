"""One member's point estimates, and the way from x to its features and its frame."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import einsum
from vbdr.models.neural import frames, head, networks
from vbdr.models.neural.frames import Frame
from vbdr.models.neural.inputs import Inputs
from vbdr.predictive.maps.box import Margins
from vbdr.units.scaler import Scaler

Parameters = dict[str, Any]

NUM_FEATURES = 16
# Adam moves every number at one rate. With these gains the straight path from x to the frame learns
# first, and the network is left with what that cannot do.
_STRAIGHT_GAIN, _NETWORK_GAIN = 3.0, 0.1
_RATE, _LONGEST_GRADIENT = 3e-3, 2.0
_FEW_INPUTS = 16  # with more, the slopes share that gain, or together they would overshoot


class Architecture(NamedTuple):
    """The settings of a `NeuralMixture` that shape a member. y has `size` coordinates."""

    network: networks.Builder | None
    width: int
    depth: int
    num_experts: int
    bounded: bool
    size: int

    @property
    def num_outputs(self) -> int:
        return NUM_FEATURES + frames.num_outputs(self.size, self.bounded)

    def first_parameters(self, x: Array, key: Array) -> Parameters:
        keys, own, inputs, dtype = jax.random.split(key, 3), [], x[0].size, x.dtype
        if self.network is not None:
            own = networks.own_parameters(self.network, keys[0], x[0])
            inputs = networks.apply_own(self.network, own, x[:1]).size
        sizes = inputs, self.width, self.num_outputs
        return {
            "own": own,
            "layers": networks.first_layers(keys[1], sizes, self.depth, dtype),
            "slopes": jnp.zeros((inputs, self.size), dtype),
            "offsets": jnp.zeros(self.num_outputs - NUM_FEATURES, dtype),
            "head": head.first_head(keys[2], self.num_experts, NUM_FEATURES + 1, self.size, dtype),
        }

    def describes(self, parameters: Parameters) -> bool:
        """Whether these, stacked by member, can have come from it."""
        layers = parameters["layers"]
        found = (
            layers["outer"].shape[1:3],
            layers["last"].shape[2],
            parameters["head"]["gate"].shape[1],
        )
        fitted = (self.depth, self.width), self.num_outputs, self.num_experts
        return found == fitted and (self.network is not None or not parameters["own"])

    def read(
        self, parameters: Parameters, given: Inputs, y_scaling: Scaler, margins: Margins
    ) -> tuple[Float[Array, "D N"], Frame]:
        """The design, which is ones and then the features, and the frame."""
        (straight, inputs), count = given, len(given.straight)
        if self.network is not None:
            straight = inputs = networks.apply_own(self.network, parameters["own"], inputs)
        outputs = networks.apply_layers(parameters["layers"], inputs.reshape(count, -1)).T
        design = jnp.concatenate([jnp.ones_like(outputs[:1]), outputs[:NUM_FEATURES]])
        rest = (
            _NETWORK_GAIN * outputs[NUM_FEATURES:] + _STRAIGHT_GAIN * parameters["offsets"][:, None]
        )
        slopes = parameters["slopes"] * _STRAIGHT_GAIN * min(1, _FEW_INPUTS / straight[0].size)
        line = einsum("nd,dp->pn", straight.reshape(count, -1), slopes)
        return design, Frame.of(rest, line, y_scaling, margins)


def default_optimizer() -> optax.GradientTransformation:
    adam = optax.chain(optax.clip_by_global_norm(_LONGEST_GRADIENT), optax.adam(_RATE, b2=0.99))
    return optax.flatten(adam)  # one vector takes far fewer kernels than its parts


def decayed(parameters: Parameters, share: Float[Array, ""]) -> Parameters:
    """The straight path and the head are spared, so that the networks hand their work to them."""
    shrunk = lambda tree: jax.tree.map(lambda array: array * (1 - share), tree)
    return parameters | {name: shrunk(parameters[name]) for name in ("own", "layers")}
