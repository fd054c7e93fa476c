"""A monotone map from y to the scale on which the experts are Gaussian."""

from typing import Any

import numpy as np

from vbdr._base.pytree import Pytree, namespace, static

_STRAIGHT = 1e-12


class Warp(Pytree):
    """Logarithmic across the training range, and linear beyond it, so that moments stay finite.

    The range runs from `first` over `width`, and p is the position in it. There the map is
    ln(1 + rise·p) − ln(1 − fall·p), scaled to a slope of 1 at `first`. A `rise` draws in a long
    upper tail, and a `fall` a long lower one. A `positive` warp goes on as a logarithm below the
    range, and so takes (0, ∞) to the whole line.
    """

    first: np.ndarray
    width: np.ndarray
    rise: np.ndarray
    fall: np.ndarray
    positive: bool = static(default=False)

    @classmethod
    def over(
        cls, first: float, last: float, below: float, above: float, positive: bool = False
    ) -> "Warp":
        """ln(y − first + below) − ln(last − y + above). An infinite distance drops its term."""
        width = last - first
        rise, fall = np.array(max(width / below, _STRAIGHT)), np.array(width / (width + above))
        return cls(np.array(first, float), np.array(width, float), rise, fall, positive)

    def apply(self, y: Any) -> Any:
        return self.first + self.width * self.bend((y - self.first) / self.width, y / self.width)

    def undo(self, values: Any) -> Any:
        xp, bent = namespace(self, values), (values - self.first) / self.width
        y = self.first + self.width * self.unbend(bent)
        if self.positive:  # near zero, the sum above would cancel
            shrunk = xp.exp(xp.minimum(bent, 0) * self.width / self.first)
            least = xp.where(bent > -np.inf, xp.finfo(shrunk.dtype).tiny, 0)
            y = xp.where(bent < 0, xp.maximum(self.first * shrunk, least), y)
        return y

    def log_slope(self, y: Any) -> Any:
        xp = namespace(self, y)
        slope = xp.log(self._slope(xp.clip((y - self.first) / self.width, 0, 1)))
        if self.positive:
            slope -= xp.log(xp.where(y > 0, xp.minimum(y / self.first, 1), 1))
        return slope

    def _slope(self, position: Any) -> Any:
        rise, fall = self.rise, self.fall
        return (rise / (1 + rise * position) + fall / (1 - fall * position)) / (rise + fall)

    def _curve(self, position: Any) -> Any:
        xp, rise, fall = namespace(self, position), self.rise, self.fall
        return (xp.log1p(rise * position) - xp.log1p(-fall * position)) / (rise + fall)

    def bend(self, position: Any, height: Any = None) -> Any:
        """The map in units of the range. `height` is the position over zero, if known exactly."""
        xp = namespace(self, position)
        inside, under = self._curve(xp.clip(position, 0, 1)), xp.minimum(position, 0)
        if self.positive:
            floor = self.first / self.width
            share = (floor + position if height is None else height) / floor
            logarithm = xp.log(xp.where(share > 0, xp.minimum(share, 1), 1))
            under = xp.where(share > 0, floor * logarithm, -np.inf)
        return under + inside + xp.maximum(position - 1, 0) * self._slope(1.0)

    def unbend(self, bent: Any) -> Any:
        xp, rise, fall, top = namespace(self, bent), self.rise, self.fall, self._curve(1.0)
        growth, under = xp.expm1((rise + fall) * xp.clip(bent, 0, top)), xp.minimum(bent, 0)
        if self.positive:
            floor = self.first / self.width
            under = floor * xp.expm1(under / floor)
        inside = growth / (rise + fall * (1 + growth))
        return under + inside + xp.maximum(bent - top, 0) / self._slope(1.0)
