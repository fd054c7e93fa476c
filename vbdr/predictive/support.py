"""The values that y can take, and the interval of a latent value that each stands for."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.numerics import Values, epsilon
from vbdr._base.pytree import Pytree, static
from vbdr._base.tiles import elementwise

NEAR = 1e-4  # steps; a y so little short of a multiple is that multiple, as 0.1 + 0.7 is 0.8


class Support(Pytree):
    """y lies in [low, high], and is recorded to a `step`, or exactly if that is 0.

    A latent value beyond a bound, or in the bound's own cell, is recorded as the bound. A `whole`
    y is an integer, and has a step of 1. A `positive` one has no bound of this kind: its map keeps
    it above zero. `declared` says that the user gave the support, which was not found in the rows.

    If y is rounded but not whole, `cdf` is that of the value before rounding, unless the support is
    `inclusive`. Then it takes in all of y's own cell. With an `origin`, y is that plus a multiple
    of the step, and an inclusive `cdf` is flat in between.
    """

    low: float = static(default=-np.inf)
    high: float = static(default=np.inf)
    step: float = static(default=0.0)
    whole: bool = static(default=False)
    positive: bool = static(default=False)
    declared: bool = static(default=False)
    inclusive: bool = static(default=False)
    origin: float | None = static(default=None)

    def __post_init__(self) -> None:
        if not (self.low < self.high and self.step >= 0 and (self.step == 1 or not self.whole)):
            raise ValueError(
                f"A support needs low < high, step ≥ 0, and step=1 if it is whole. Got {self}."
            )

    @property
    def name(self) -> str | tuple[float, float]:
        """As `DensityRegressor` takes it."""
        if self.whole and self.bounds in ((), (0,)) and self.high == np.inf:
            return "count" if self.bounds else "integer"
        if self.positive:
            return "positive"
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


def at_most(support: Support, y: Values) -> Array:
    """The latent value at which `cdf` reads P(Y ≤ y)."""
    if support.whole or not (support.inclusive and support.step):
        return support.grid.threshold(y)
    return _top_of_cell((support.grid, support.origin), y)


@elementwise(num_shared=1)
def _top_of_cell(lattice: tuple[Grid, float | None], y: Values) -> Array:
    (grid, origin), y = lattice, jnp.asarray(y)
    centre = y
    if origin is not None:
        slack = NEAR + jnp.minimum(2 * epsilon(y) * jnp.abs(y) / grid.step, 0.5)
        centre = origin + grid.step * jnp.floor((y - origin) / grid.step + slack)
    edge = jnp.clip(centre + grid.step / 2, grid.first, grid.last)
    outside = (y < grid.low) | ((y <= 0) & grid.positive)
    return jnp.where(outside, -jnp.inf, jnp.where(y >= grid.high, jnp.inf, edge))
