"""The least noise that an expert may claim. A learned prior would follow an exact fit to zero."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import epsilon
from vbdr.block import Block
from vbdr.units.scaler import Bulk

#: In a draw, its `added_variance`. Without that, an expert could collapse onto tied values.
ADDED = "_added_variance"
_ULPS = 32  # of a fitted value; a residual below that is mostly rounding
_TIED_ROWS, _TIED_PLACES = 8, 4  # on fewer rows, collapsing gains less than an expert costs


def rounding_variance(square: Array) -> Array:
    """The least variance that the floating type can tell from none, about values of this square."""
    return lax.stop_gradient((_ULPS * epsilon(square)) ** 2 * square)


def noise_floor(y: Float[Array, "*P N"]) -> Float[Array, " *P"]:
    """For an expert whose line is near zero. Wild values of y do not move it."""
    bulk = Bulk.of(y.T)
    size = jnp.where(bulk.high > bulk.low, bulk.high - bulk.low, jnp.abs(bulk.low))
    return rounding_variance(jnp.where(size > 0, size, 1) ** 2)


def floor_for(sample: Block, resolution: Array | None, count: int) -> Float[Array, " *P"]:
    """With a `resolution` of None, several experts also get the step between tied values of y."""
    floor = noise_floor(sample.y)
    if resolution is not None or count == 1 or sample.ends is not None:
        return floor
    ordered, places = jnp.sort(lax.stop_gradient(sample.y), -1), len(sample.weights)
    blur = jnp.sqrt(floor)[..., None]
    run = jnp.clip(jnp.ceil(_TIED_ROWS / sample.weights[0]), _TIED_PLACES, places).astype(jnp.int32)
    spans = jnp.roll(ordered, 1 - run, -1) - ordered
    inside = (jnp.arange(places) <= places - run)[(None,) * (ordered.ndim - 1)]
    gaps = jnp.sort(jnp.diff(ordered), -1)
    middle = places - 2 - (gaps > blur).sum(-1, keepdims=True) // 2
    step = jnp.take_along_axis(gaps, middle, -1, mode="promise_in_bounds")[..., 0]
    return floor + jnp.where((inside & (spans <= blur)).any(-1), step**2 / 12, 0)


def added_variance(resolution: Array | None, floor: Array, learned: bool) -> Array:
    """What each squared residual gains: y's rounding, and the floor under a learned noise prior."""
    return (0 if resolution is None else resolution**2 / 12) + floor * learned


def clipped(y: Float[Array, "*P N"]) -> Float[Array, "*P N"]:
    """For a first guess at the line and the noise that all experts share."""
    return Bulk.of(y.T).clip(y.T).T
