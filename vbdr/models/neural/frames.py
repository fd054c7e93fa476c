"""From a network's outputs to the coordinates in which its mixture describes y. Rows come last."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import einsum
from vbdr.predictive.maps.box import Ends, Margins, to_latent
from vbdr.units.scaler import Scaler

_LOG_WIDTHS = -9.0, 3.0  # about y's own scale; float32 can follow a box within these
_SHARPEST = 5.0  # the log of the greatest entry on a whitener's diagonal


def num_outputs(size: int, bounded: bool) -> int:
    return size * (size - 1) // 2 + size * (4 if bounded else 2)


def limited(log_diagonal: Array) -> Array:
    """It keeps the density of tied values finite."""
    return _SHARPEST * jnp.tanh(log_diagonal / _SHARPEST)


class Frame(NamedTuple):
    """u = whitener @ z − shift, where a `Box` with this centre, width and margins maps y to z.

    The whitener is lower triangular, and `below` lists its entries under the diagonal.
    """

    centre: Float[Array, "P N"]
    width: Float[Array, "P N"]
    log_diagonal: Float[Array, "P N"]
    below: Float[Array, "pairs N"]
    shift: Float[Array, "P N"]
    margins: Margins

    @classmethod
    def of(
        cls, outputs: Float[Array, "O N"], line: Float[Array, "P N"], y: Scaler, margins: Margins
    ) -> "Frame":
        """With no bounds, the box's centre and width leave no work for a diagonal or a shift."""
        size = len(line)
        below, rest = jnp.split(outputs, [size * (size - 1) // 2])
        centre, log_width, *others = rest.reshape(-1, *line.shape)
        log_diagonal, shift = others or (jnp.zeros_like(line),) * 2
        limit = jnp.where(log_width < 0, *_LOG_WIDTHS)
        origin, scale = y.centre.reshape(size, 1), y.scale.reshape(size, 1)
        width = scale * jnp.exp(limit * jnp.tanh(log_width / limit))
        centre = origin + scale * (line + centre)
        margins = tuple(jnp.broadcast_to(each[:, None], line.shape) for each in margins)
        return cls(centre, width, limited(log_diagonal), below, shift, margins)

    def whitener(self) -> Float[Array, "P P N"]:
        size = len(self.centre)
        places = np.full((size, size), size + len(self.below))
        places[np.diag_indices(size)] = np.arange(size)
        places[np.tril_indices(size, -1)] = size + np.arange(len(self.below))
        entries = jnp.exp(self.log_diagonal), self.below, jnp.zeros_like(self.shift[:1])
        return jnp.concatenate(entries)[places]

    def apply(
        self, y: Float[Array, "P N"], low: Ends, high: Ends
    ) -> tuple[Float[Array, "P N"], Float[Array, " N"]]:
        """u, and ln |∂u/∂y|."""
        ends = np.array(low)[:, None], np.array(high)[:, None]
        z, log_slope = to_latent(y, self.centre, self.width, *ends, self.margins)
        u = jnp.exp(self.log_diagonal) * z - self.shift
        if len(z) > 1:  # products with ones and zeros, whose gradients need no scatter
            rows, columns = (np.eye(len(z), dtype=z.dtype)[i] for i in np.tril_indices(len(z), -1))
            u += einsum("tp,tn->pn", rows, self.below * einsum("tp,pn->tn", columns, z))
        return u, (log_slope + self.log_diagonal).sum(0)
