"""A centre and a scale for each entry of x and of y."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base.pytree import Pytree

_TAIL = 50  # one row in so many at each end counts as lying at that quantile
_STRAIGHT = 3.0  # scales, beyond which an input grows only as its logarithm


class Scaling(Pytree):
    centre: Array
    scale: Array

    @classmethod
    def of(cls, rows: Float[Array, " N *shape"]) -> "Scaling":
        """The median, and a spread that outliers hardly move. A rare flag gets its own size."""
        ordered, edge = jnp.sort(rows, 0), len(rows) // _TAIL
        centre = ordered[len(rows) // 2]
        tame = jnp.clip(ordered, ordered[edge][None], ordered[-1 - edge][None])
        spread = 1.3 * jnp.abs(tame - centre[None]).mean(0)  # a normal's standard deviation
        extent = ordered[-1] - ordered[0]
        fallback = jnp.where(extent > 0, extent, jnp.where(centre == 0, 1, jnp.abs(centre)))
        return cls(centre, jnp.where(spread > 1e-6 * extent, spread, fallback))

    @classmethod
    def none(cls, like: Array) -> "Scaling":
        return cls(jnp.zeros_like(like), jnp.ones_like(like))

    def apply(self, rows: Float[Array, " N *shape"]) -> Float[Array, " N *shape"]:
        return (rows - self.centre[None]) / self.scale[None]


def compressed(scaled: Array) -> Array:
    """So that a heavy-tailed input cannot swamp a network."""
    return _STRAIGHT * jnp.arcsinh(scaled / _STRAIGHT)
