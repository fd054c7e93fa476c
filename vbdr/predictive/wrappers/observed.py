"""The distribution of y as it is recorded: bounded, rounded or counted."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.numerics import Values
from vbdr._base.tiles import elementwise
from vbdr.predictive import gradients
from vbdr.predictive.base import ScalarDistribution, Shape, difference, log_prob_of_censored
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.moments import Maps, Moments
from vbdr.predictive.support import Grid, Support, at_most
from vbdr.predictive.wrappers import peaks
from vbdr.predictive.wrappers.base import Wrapper


class Observed(Wrapper[ScalarDistribution], ScalarDistribution):
    """A latent value from the continuous distribution `base`, recorded as one of `values`.

    `prob` is a probability for a count, and at a bound of a y that is not rounded. For a rounded
    y it is the probability of the cell around y, over the step. Elsewhere it is a density.

    >>> from vbdr.extend import Observed, Support
    >>> latent = vbdr.datasets.bimodal().density([[0.0]])
    >>> counts = Observed(latent, Support(low=0, step=1, whole=True))
    >>> round(float(counts.prob(jnp.arange(20)[:, None]).sum()), 3)
    1.0
    """

    shared_fields: ClassVar[tuple[str, ...]] = ("values",)

    values: Support

    @property
    def support(self) -> Support:
        return self.values

    def _range(self) -> tuple[Values | float, Values | float, bool]:
        declared = self.support.bounds or self.support.positive or self.support.whole
        return ScalarDistribution._range(self) if declared else self.base._range()

    def _argument(self, y: ArrayLike) -> Values:
        return checks.argument("y", y, self.batch_shape)

    def log_prob(self, y: ArrayLike) -> Array:
        if is_censored(y):
            return log_prob_of_censored(self, y)
        y, support = self._argument(y), self.support
        if support.step:
            y = y.round() if support.whole else y
            return difference(self.log_prob_between(y, y), float(np.log(support.step)))
        density = _unless(support.grid.excludes(y, y), -np.inf, self.base.log_prob(y))
        for bound in support.bounds:
            mass = self.log_prob_between(np.array(bound, float), np.array(bound, float))
            density = _unless(y == bound, mass, density)
        return density

    def log_prob_between(self, lower: Values, upper: Values) -> Array:
        grid = self.support.grid
        mass = self.base.log_prob_between(*grid.cell(lower, upper))
        return _unless(grid.excludes(lower, upper), -np.inf, mass)

    def cdf(self, y: ArrayLike) -> Array:
        return self.base.cdf(at_most(self.support, self._argument(y)))

    def sf(self, y: ArrayLike) -> Array:
        return self.base.sf(at_most(self.support, self._argument(y)))

    def cdf_across(self, y: ArrayLike) -> tuple[Array, Array]:
        first, last = _ends(self.support.grid, self._argument(y))
        return self.base.cdf(first), self.base.cdf(last)

    def quantile(self, q: ArrayLike) -> Array:
        return self.support.grid.record(self.base.quantile(q))

    def tail_quantile(self, mass: Values, upper: Values | bool) -> Array:
        return self.support.grid.record(self.base.tail_quantile(mass, upper))

    def interval(self, level: ArrayLike = 0.9) -> tuple[Array, Array]:
        """For a rounded y it reaches half a step past the quantiles, to hold what is recorded."""
        return _widened(self.support.grid, *super().interval(level))

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        latent = self.base.sample(key, shape)
        draws = self.support.grid.record(latent)
        return gradients.discrete(latent, draws) if self.support.whole else draws

    def moments(self, maps: Maps = (), support: Support = Support()) -> Moments:  # noqa: B008
        if maps or support.bounds or support.whole:
            return super().moments(maps, support)
        return self.base.moments((), self.support)

    def _unbounded(self) -> "Observed":
        return self.replace(values=Support(step=self.support.step))

    def _modes(self, min_height: float) -> list[np.ndarray]:
        if self.support.whole:
            return peaks.modes_of_counts(self, min_height)
        if not self.support.bounds:
            return super()._modes(min_height)
        return peaks.modes(self, self._unbounded(), min_height)

    def _highest_density(self, level: float) -> list[np.ndarray]:
        if self.support.whole:
            return peaks.highest_density_of_counts(self, level)
        if self.support.inclusive and not self.support.bounds:
            return self._unbounded()._highest_density(level)
        if not self.support.bounds:
            return super()._highest_density(level)
        return peaks.highest_density(self, self._unbounded(), level)


@elementwise()
def _unless(condition: Values, value: Array | float, otherwise: Array) -> Array:
    condition, value, otherwise = jnp.broadcast_arrays(condition, value, otherwise)
    return jnp.where(condition, value, otherwise)


@elementwise(num_shared=1)
def _ends(grid: Grid, y: Values) -> tuple[Array, Array]:
    """Of the latent interval behind y. A y outside the support has none."""
    outside, (first, last) = grid.excludes(y, y), grid.cell(y, y)
    return jnp.where(outside, grid.threshold(y), first), jnp.where(outside, grid.threshold(y), last)


@elementwise(num_shared=1)
def _widened(grid: Grid, lower: Array, upper: Array) -> tuple[Array, Array]:
    half, low = grid.step / 2 * (not grid.whole), 0 if grid.positive else grid.low
    return jnp.maximum(lower - half, low), jnp.minimum(upper + half, grid.high)
