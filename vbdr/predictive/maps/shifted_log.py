"""A monotone map from the scale on which the experts are Gaussian to a skewed y."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.pytree import static
from vbdr.predictive.maps.base import MonotoneMap

_STRAIGHT = 1e-12  # a rise that bends nothing, and keeps the formulas from dividing by zero


class ShiftedLog(MonotoneMap):
    """z is logarithmic in y across the training range, and linear beyond it: moments stay finite.

    The range runs from `first` over `width`, and p is y's position in it. There z follows
    ln(1 + rise·p) − ln(1 − fall·p), scaled to a slope of 1 at `first`. A `rise` draws in a long
    upper tail, and a `fall` a long lower one. A `positive` transformation goes on as a logarithm
    below the range, and so takes the whole line to (0, ∞).
    """

    first: np.ndarray
    width: np.ndarray
    rise: np.ndarray
    fall: np.ndarray
    positive: bool = static(default=False)

    @classmethod
    def over(
        cls, first: float, last: float, below: float, above: float, positive: bool = False
    ) -> "ShiftedLog":
        """ln(y − first + below) − ln(last − y + above). An infinite distance drops its term."""
        width = last - first
        rise, fall = np.array(max(width / below, _STRAIGHT)), np.array(width / (width + above))
        return cls(np.array(first, float), np.array(width, float), rise, fall, positive)

    def inverse(self, y: Array) -> Array:
        position = (y - self.first) / self.width
        inside = self._curve(jnp.where(position < 0, 0, jnp.where(position > 1, 1, position)))
        over = jnp.where(position > 1, position - 1, 0) * self._slope(1.0)
        under = y - self.first
        if self.positive:
            under = jnp.where(y > 0, self.first * self._log_share(y), -jnp.inf)
        return self.first + jnp.where(position < 0, under, self.width * (inside + over))

    def forward(self, z: Array) -> Array:
        bent, top = (z - self.first) / self.width, self._curve(1.0)
        inside = jnp.where(bent < 0, 0, jnp.where(bent > top, top, bent))
        growth = jnp.expm1((self.rise + self.fall) * inside)
        position = growth / (self.rise + self.fall * (1 + growth))
        position += jnp.where(bent > top, bent - top, 0) / self._slope(1.0)
        under = z
        if self.positive:
            shrunk = self.first * jnp.exp(jnp.minimum(z - self.first, 0) / self.first)
            under = jnp.maximum(shrunk, jnp.where(z > -jnp.inf, jnp.finfo(shrunk.dtype).tiny, 0))
        return jnp.where(bent < 0, under, self.first + self.width * position)

    def log_slope(self, y: Array) -> Array:
        slope = jnp.log(self._slope(jnp.clip((y - self.first) / self.width, 0, 1)))
        return slope - self._log_share(y) if self.positive else slope

    def _log_share(self, y: Array) -> Array:
        """ln(y / first) between zero and the range, and 0 elsewhere."""
        return jnp.log(jnp.where((y > 0) & (y < self.first), y, self.first) / self.first)

    def _slope(self, position: Array | float) -> Array:
        rise, fall = jnp.asarray(self.rise), jnp.asarray(self.fall)
        return (rise / (1 + rise * position) + fall / (1 - fall * position)) / (rise + fall)

    def _curve(self, position: Array | float) -> Array:
        rise, fall = self.rise, self.fall
        return (jnp.log1p(rise * position) - jnp.log1p(-fall * position)) / (rise + fall)
