"""The values that y can take, and the interval of a latent value that each stands for."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.numerics import Values
from vbdr._base.pytree import Pytree, static
from vbdr._base.tiles import elementwise


class Support(Pytree):
    """y lies in [low, high], and is recorded to a `step`, or exactly if that is 0.

    A latent value beyond a bound, or in the bound's own cell, is recorded as the bound. A `whole`
    y is a count, and has a step of 1. A `positive` one has no bound of this kind: its map keeps it
    above zero. `declared` says that the user gave the support, and it was not found in the rows.
    """

    low: float = static(default=-np.inf)
    high: float = static(default=np.inf)
    step: float = static(default=0.0)
    whole: bool = static(default=False)
    positive: bool = static(default=False)
    declared: bool = static(default=False)

    def __post_init__(self) -> None:
        if not (self.low < self.high and self.step >= 0 and (self.step == 1 or not self.whole)):
            raise ValueError(
                f"A support needs low < high, step ≥ 0, and step=1 if it is whole. Got {self}."
            )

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
    def grid(self) -> "Grid":
        half = min(self.step, self.high - self.low) / 2
        numbers = self.low, self.high, self.low + half, self.high - half, self.step
        low, high, first, last, step = map(float, numbers)
        return Grid(low, high, first, last, step, self.whole, self.positive)


class Grid(Pytree):
    """A support whose numbers are leaves, so that all supports of one kind share compiled code.

    Latent values up to `first`, and those above `last`, are recorded as a bound.
    """

    low: float
    high: float
    first: float
    last: float
    step: float
    whole: bool = static()
    positive: bool = static()

    @elementwise(num_shared=1)
    def excludes(self, lower: Values, upper: Values) -> Array:
        """Whether [lower, upper] holds none of the values."""
        lower, upper = jnp.broadcast_arrays(lower, upper)
        return jnp.asarray(
            (upper < self.low) | (lower > self.high) | ((upper <= 0) & self.positive)
        )

    @elementwise(num_shared=1)
    def cell(self, lower: Values, upper: Values) -> tuple[Array, Array]:
        """The latent interval behind a record: an exact value, or the ends of a censored one."""
        lower, upper = jnp.broadcast_arrays(lower, upper)
        exact = lower == upper
        if self.whole:
            lower = jnp.where(exact, jnp.round(lower), jnp.ceil(lower))
            upper = jnp.where(exact, jnp.round(upper), jnp.floor(upper))
        half = jnp.where(exact | self.whole, self.step / 2, 0)
        return (
            jnp.where(lower <= self.low, -jnp.inf, jnp.clip(lower - half, self.first, self.last)),
            jnp.where(upper >= self.high, jnp.inf, jnp.clip(upper + half, self.first, self.last)),
        )

    @elementwise(num_shared=1)
    def threshold(self, y: Values) -> Array:
        """The latent value at or below which the record is at most y."""
        edge = jnp.clip(jnp.floor(y) + 0.5 if self.whole else y, self.first, self.last)
        return jnp.where(y < self.low, -jnp.inf, jnp.where(y >= self.high, jnp.inf, edge))

    @elementwise(num_shared=1)
    def record(self, latent: Values) -> Array:
        """y for latent values. Only a count is rounded, so that other quantiles vary smoothly."""
        inside = jnp.where(
            latent > self.last, self.high, jnp.ceil(latent - 0.5) if self.whole else latent
        )
        return jnp.where(latent <= self.first, self.low, inside)
