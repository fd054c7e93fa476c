"""What a fit of a `NeuralMixture` keeps."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr.engine.rules.training import held_out
from vbdr.models.mixture import MixturePosterior
from vbdr.models.neural.inputs import FARTHEST, Logarithms
from vbdr.models.neural.line import Line
from vbdr.models.neural.member import Parameters
from vbdr.predictive.maps.box import Margins
from vbdr.schema import Remembering
from vbdr.units.scaler import Scaler


class NeuralPosterior(Remembering):
    """The scalings of x and y, and each member's parts, stacked on a first axis.

    `parameters` holds the point estimates. `mixture` is the variational posterior of a
    `MixtureOfExperts` with `NormalWishartExperts`, on the member's features and in its frame. All
    members share `calibration`, the three numbers by which held-out rows correct its predictions.
    `margins` are those of a bounded y's `Box`, and `line` is a linear model beside the members.
    `num_held` counts the groups that were held out, if there were any.
    """

    x_scaling: Scaler
    y_scaling: Scaler
    parameters: Parameters
    mixture: MixturePosterior
    calibration: Array
    logarithms: Logarithms | None = None
    margins: Margins = ()
    line: Line | None = None
    num_held: Array | None = None

    def standard(self, y: Float[Array, "N P"]) -> Float[Array, "N P"]:
        return self.y_scaling.apply(y.reshape(len(y), *self.y_scaling.scale.shape)).reshape(y.shape)

    def tamed(self, y: Float[Array, "N P"]) -> Float[Array, "N P"]:
        centre, scale = (v.reshape(1, -1) for v in (self.y_scaling.centre, self.y_scaling.scale))
        return y.clip(centre - FARTHEST * scale, centre + FARTHEST * scale)


def count_held(x: Array, y: Array, groups: Array) -> Float[Array, ""]:
    """A row with no group counts as one. It is at least 3, so that variances exist."""
    held = held_out(x, y, groups)
    ordered = jnp.sort(jnp.append(jnp.where(held, groups.clip(-1), -1), -1))
    count = (jnp.diff(ordered) > 0).sum() + (held & (groups < 0)).sum()
    return jnp.maximum(count, 3).astype(y.dtype)
