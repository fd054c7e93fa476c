"""A smooth increasing map of the whole line to itself."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr.predictive.maps.base import MonotoneMap


class Spline(MonotoneMap):
    """A quadratic spline with these `values` and `slopes` at its `knots`, straight beyond them."""

    knots: Array | np.ndarray
    slopes: Array | np.ndarray
    values: Array | np.ndarray
    parameter_ndim: ClassVar[int] = 1

    def forward(self, z: Array) -> Array:
        knot, slope, value, bend = self._piece(self.knots, z)
        step = z - knot
        return value + step * (slope + jnp.where(bend == 0, 0, step) * bend / 2)

    def inverse(self, y: Array) -> Array:
        knot, slope, value, _ = self._piece(self.values, y)
        return knot + 2 * (y - value) / (slope + self._slope_at(y))

    def log_slope(self, y: Array) -> Array:
        return -jnp.log(self._slope_at(y))

    def _slope_at(self, y: Array) -> Array:
        _, slope, value, bend = self._piece(self.values, y)
        return jnp.sqrt(slope**2 + 2 * bend * jnp.where(bend == 0, 0, y - value))

    def _piece(self, ends: Array | np.ndarray, at: Array) -> tuple[Array, Array, Array, Array]:
        """The knot at or below each point, with its slope and value, and the curvature there."""
        index = jnp.searchsorted(ends, at, "right", method="compare_all")
        bends = jnp.pad(jnp.diff(self.slopes) / jnp.diff(self.knots), 1)
        below = lambda field: jnp.asarray(field)[jnp.maximum(index - 1, 0)]
        return below(self.knots), below(self.slopes), below(self.values), bends[index]
