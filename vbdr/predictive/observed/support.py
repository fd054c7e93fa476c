"""The values that y can take, and the interval of a latent value that each stands for."""

from typing import Any

import numpy as np
from jax import Array

from vbdr._base.pytree import Pytree, namespace, static


class Support(Pytree):
    """y lies in [low, high], and is recorded to a `step`, or exactly if that is 0.

    A latent value beyond a bound, or in the bound's own cell, is recorded as the bound. A `whole`
    y is a count. A `positive` one has no bound of this kind: its warp keeps it above zero.
    """

    low: float = static(default=-np.inf)
    high: float = static(default=np.inf)
    step: float = static(default=0.0)
    whole: bool = static(default=False)
    positive: bool = static(default=False)
    declared: bool = static(default=False)

    @property
    def name(self) -> str | tuple[float, float]:
        """As `DensityRegressor` takes it."""
        if self.whole or self.positive:
            return "count" if self.whole else "positive"
        return (self.low, self.high) if self.bounds else "real"

    @property
    def bounds(self) -> tuple[float, ...]:
        return tuple(bound for bound in (self.low, self.high) if np.isfinite(bound))

    @property
    def edges(self) -> tuple[float, float]:
        """Latent values outside these are recorded as a bound."""
        half = min(self.step, self.high - self.low) / 2
        return self.low + half, self.high - half

    def excludes(self, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Any:
        """Whether [lower, upper] holds none of the values."""
        return (upper < self.low) | (lower > self.high) | ((upper <= 0) & self.positive)

    def cell(self, lower: Array | np.ndarray, upper: Array | np.ndarray) -> tuple[Any, Any]:
        """The latent interval behind a record: an exact value, or the ends of a censored one."""
        xp, exact = namespace(lower, upper), lower == upper
        if self.whole:
            lower = xp.where(exact, xp.round(lower), xp.ceil(lower))
            upper = xp.where(exact, xp.round(upper), xp.floor(upper))
        half = self.step / 2 * (exact | self.whole)
        first, last = (xp.clip(end, *self.edges) for end in (lower - half, upper + half))
        return xp.where(lower <= self.low, -np.inf, first), xp.where(
            upper >= self.high, np.inf, last
        )

    def threshold(self, y: Array | np.ndarray) -> Any:
        """The latent value at or below which the record is at most y."""
        xp = namespace(y)
        edge = xp.clip(xp.floor(y) + 0.5 if self.whole else y, *self.edges)
        return xp.where(y < self.low, -np.inf, xp.where(y >= self.high, np.inf, edge))

    def record(self, values: Array | np.ndarray) -> Any:
        """y for latent values. Only a count is rounded, so that other quantiles vary smoothly."""
        xp, (first, last) = namespace(values), self.edges
        inside = xp.ceil(values - 0.5) if self.whole else values
        return xp.where(values <= first, self.low, xp.where(values > last, self.high, inside))
